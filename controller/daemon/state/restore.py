"""Taking up what an earlier run stored. Each part is there, absent, damaged or unreadable."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from chargectl.config.errors import InputError
from chargectl.controller.core.core import Core
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays, pack_arrays
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.estimates import SavedEstimates, restore_estimates
from chargectl.controller.storage.learned import load_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import (
    Restraint,
    SavedRestraints,
    assume_the_worst,
    restore_back_offs,
    restore_holds_and_rests,
)

Part = TypeVar("Part")
KeepAside = Callable[[str, bytes, Exception], None]


@dataclass(frozen=True)
class EarlierRun:
    estimates: SavedEstimates | None = None
    restraints: SavedRestraints | None = None
    restraints_lost: bool = False
    unreadable: bool = False  # the store could not be read at all, and is to be tried again
    former_restraints: SavedRestraints | None = None  # from the state folder that the last run had

    def restore(self, core: Core, now: float, *, whole_round: bool) -> list[Restraint]:
        """Put this state into the core. Returns the restraints of relays that have no charger now."""
        if self.estimates:
            restore_estimates(core, self.estimates, whole_round=whole_round)
        if self.restraints:
            restore_back_offs(core, self.restraints, now, whole_round=whole_round)
        elif self.restraints_lost or self.unreadable:
            assume_the_worst(core, now)
        documents = filter(None, (self.restraints, self.former_restraints))
        return [
            absent
            for saved in documents
            for absent in restore_holds_and_rests(saved, core.testbed, core.interlock, now, core.handle)
        ]


def read_restraints(folder: Path) -> SavedRestraints | None:
    """The restraints in another state folder than ours, or None if they cannot be read."""
    with suppress(InputError, DamagedBlob):
        if blob := RecordReader(folder).live("restraints"):
            return SavedRestraints.unpack(blob)
    return None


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
        except DamagedBlob as error:
            damaged.add(key)
            if keep_aside:
                keep_aside(key, live[key], error)
            return None

    read("learned", lambda blob: load_learned(learning, blob))
    return EarlierRun(
        estimates=read("estimates", SavedEstimates.unpack),
        restraints=read("restraints", SavedRestraints.unpack),
        restraints_lost="restraints" in damaged,
    )


@dataclass(frozen=True)
class Handover:
    """The state that a loop passes in memory to the one after a reload, in case the store has lost it."""

    estimates: SavedEstimates
    restraints: SavedRestraints
    learned: Future[Arrays | None]

    def live(self) -> dict[str, bytes]:
        """The same state, packed as the store would give it to the next run."""
        # A reload may take up an edited curve or table, so every sensor that was given up gets a new try.
        retried = self.restraints.model_copy(update={"given_up": {}})
        live = {"estimates": self.estimates.pack(), "restraints": retried.pack()}
        if self.learned.done() and not self.learned.exception() and (arrays := self.learned.result()):
            live["learned"] = pack_arrays(arrays)
        return live
