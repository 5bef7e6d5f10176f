"""Taking up what an earlier run stored. Each part is there, absent, damaged or unreadable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from chargectl.controller.core.core import Core
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.blobs import DamagedBlob, unpack_arrays
from chargectl.controller.storage.estimates import SavedEstimates, restore_estimates
from chargectl.controller.storage.learned import restore_learned
from chargectl.controller.storage.restraints import SavedRestraints, assume_the_worst, restore_restraints

Part = TypeVar("Part")
KeepAside = Callable[[str, bytes, Exception], None]


@dataclass(frozen=True)
class EarlierRun:
    estimates: SavedEstimates | None = None
    restraints: SavedRestraints | None = None
    restraints_lost: bool = False
    unreadable: bool = False  # all of it; it is to be tried again

    def restore(self, core: Core, now: float, *, whole_round: bool) -> None:
        if self.estimates:
            restore_estimates(core, self.estimates, whole_round=whole_round)
        if self.restraints:
            restore_restraints(core, self.restraints, now, whole_round=whole_round)
        elif self.restraints_lost or self.unreadable:
            assume_the_worst(core, now)


def read_earlier_run(
    live: Mapping[str, bytes] | None, learning: Learning, keep_aside: KeepAside | None
) -> EarlierRun:
    """This restores the learned model, which is slow. `live` is None if it cannot be read."""
    if live is None:
        return EarlierRun(unreadable=True)
    damaged = set()

    def read(key: str, reader: Callable[[bytes], Part]) -> Part | None:
        try:
            return reader(live[key]) if key in live else None
        except (DamagedBlob, LookupError, ValueError, TypeError) as error:
            damaged.add(key)
            if keep_aside:
                keep_aside(key, live[key], error)
            return None

    read("learned", lambda blob: restore_learned(learning, unpack_arrays(blob)))
    if "learned" in damaged:
        learning.forget()
    return EarlierRun(
        estimates=read("estimates", lambda blob: SavedEstimates.unpack(blob, "The stored state")),
        restraints=read("restraints", lambda blob: SavedRestraints.unpack(blob, "The stored state")),
        restraints_lost="restraints" in damaged,
    )
