"""What one loop leaves to the next at a reload. It goes by memory, since the disk may be full."""

from concurrent.futures import Future
from dataclasses import dataclass

from chargectl.config.schema import Testbed
from chargectl.controller.storage.arrays import Arrays
from chargectl.controller.storage.blobs import pack_arrays
from chargectl.controller.storage.estimates import SavedEstimates
from chargectl.controller.storage.restraints import SavedRestraints


@dataclass(frozen=True)
class Handover:
    testbed: Testbed
    estimates: SavedEstimates
    restraints: SavedRestraints
    learned: Future[Arrays | None]

    def live(self, testbed: Testbed) -> dict[str, bytes]:
        """As the store would give it to a run of `testbed`."""
        live = {"estimates": self.estimates.pack(), "restraints": self._restraints_for(testbed).pack()}
        if self.learned.done() and not self.learned.exception() and (arrays := self.learned.result()):
            live["learned"] = pack_arrays(arrays)
        return live

    def _restraints_for(self, testbed: Testbed) -> SavedRestraints:
        """A hold off or a rest stays with its id, and a charger that is only renamed keeps its own."""
        at_relay, ids = {(c.board, c.channel): c.id for c in self.testbed.chargers}, set(testbed.charger_ids)
        former = {charger.id: at_relay.get((charger.board, charger.channel)) for charger in testbed.chargers}
        renamed = {old: new for new, old in former.items() if old and old not in ids}
        held, resting = self.restraints.held_off_s, self.restraints.resting_s
        return self.restraints.model_copy(
            update={
                "held_off_s": {renamed[old]: held[old] for old in held.keys() & renamed} | held,
                "resting_s": {renamed[old]: resting[old] for old in resting.keys() & renamed} | resting,
            }
        )
