"""Taking up what an earlier run stored. Each part is there, absent, damaged or unreadable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from chargectl.controller.core.core import Core
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.estimates import SavedEstimates
from chargectl.controller.storage.learned import load_learned
from chargectl.controller.storage.restraints import (
    SavedRestraints,
    assume_the_worst,
    restore_back_offs,
    restore_rests,
)

Part = TypeVar("Part")
KeepAside = Callable[[str, bytes, Exception], None]


@dataclass(frozen=True)
class EarlierRun:
    estimates: SavedEstimates | None
    restraints: list[SavedRestraints | None]  # as `read_restraints` gives them
    unreadable: bool  # the record could not be read at all, and is to be tried again

    def restrain(self, core: Core, now: float, boundary: float, *, whole_round: bool, reloaded: bool) -> None:
        """A person who asks for a whole round may just have switched the mains on, so all is tried afresh."""
        for saved in self.restraints:
            if saved:
                restore_rests(saved, core.testbed, core.interlock, now)
                if reloaded or not whole_round:
                    restore_back_offs(core, saved, now, boundary, retry_all=reloaded)
            else:
                assume_the_worst(core, now)


def read_live_state(
    live: Mapping[str, bytes], learning: Learning, keep_aside: KeepAside | None
) -> SavedEstimates | None:
    """This restores the learned model too, which is slow."""

    def read(key: str, reader: Callable[[bytes], Part]) -> Part | None:
        try:
            return reader(live[key]) if key in live else None
        except DamagedBlob as error:
            if keep_aside:
                keep_aside(key, live[key], error)
            return None

    read("learned", lambda blob: load_learned(learning, blob))
    return read("estimates", SavedEstimates.unpack)
