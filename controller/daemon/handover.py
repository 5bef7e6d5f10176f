"""What one loop leaves to the next at a reload. It goes by memory, since the disk may be full."""

from concurrent.futures import Future
from dataclasses import dataclass

from chargectl.controller.storage.arrays import Arrays
from chargectl.controller.storage.blobs import pack_arrays
from chargectl.controller.storage.estimates import SavedEstimates
from chargectl.controller.storage.restraints import SavedRestraints


@dataclass(frozen=True)
class Handover:
    estimates: SavedEstimates
    restraints: SavedRestraints
    learned: Future[Arrays | None]

    def live(self) -> dict[str, bytes]:
        """As the store would give it to the next run."""
        live = {"estimates": self.estimates.pack(), "restraints": self.restraints.pack()}
        if self.learned.done() and not self.learned.exception() and (arrays := self.learned.result()):
            live["learned"] = pack_arrays(arrays)
        return live
