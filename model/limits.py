"""Which chargers may be on together. Counts and summed fields are all linear in the set."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class SetLimits:
    """A set is permitted if it uses only `usable` chargers and `load @ set <= room`."""

    names: tuple[str, ...]
    load: Floats  # limits x N
    room: Floats
    usable: Bools

    @property
    def binding(self) -> list[int]:
        """The numbers of the limits that forbid some set."""
        return list(np.flatnonzero(self.load @ self.usable > self.room).tolist())

    def without(self, chargers: Bools) -> Self:
        return replace(self, usable=self.usable & ~chargers) if np.count_nonzero(chargers) else self

    def beside(self, on: Bools) -> Self:
        """The limits on the other chargers while these are, or may be, on."""
        return replace(self.without(on), room=np.maximum(self.room - self.load @ on, 0))

    def permits(self, sets: Bools) -> Bools:
        within = (sets @ self.load.T <= self.room + _ROUNDING).all(axis=-1)
        return np.asarray(within & ~sets[..., ~self.usable].any(axis=-1))

    def addable(self, on: Bools) -> Bools:
        """The chargers that could each join the set."""
        free = self.usable & ~on
        return free & ~self._broken(on).any(axis=0) if self.names else free

    def movable(self, on: Bools) -> Bools:
        """The chargers that could each be switched the other way."""
        return on | self.addable(on)

    def flipped(self, on: Bools, chargers: Ints) -> Bools:
        """The set with each of these chargers, in turn, switched the other way."""
        return np.asarray(on ^ (np.arange(len(on)) == chargers[:, None]))

    def flip(self, on: Bools, chargers: Ints) -> None:
        """Switch all of these compatible chargers the other way, in place."""
        on[chargers] ^= True

    def compatible(self, ranked: Ints) -> Ints:
        """Those that can be flipped together: all, unless several are phase steps of one charger."""
        return ranked

    def lifted(self) -> Self:
        return replace(
            self, names=(), load=self.load[:0], room=self.room[:0], usable=np.ones_like(self.usable)
        )

    def obstacle(self, on: Bools, charger: int) -> str | None:
        """The name of a limit that keeps the charger from joining the set."""
        broken = np.flatnonzero(self._broken(on)[:, charger])
        return self.names[broken[0]] if len(broken) else None

    def trim(self, wanted: Bools, priority: Floats) -> Bools:
        """As much of a set as is permitted, taking the highest priorities first."""
        if self.permits(wanted):
            return wanted.copy()
        kept, ranked = np.zeros_like(wanted), np.argsort(-priority, kind="stable")
        while (fitting := (wanted & self.addable(kept))[ranked]).any():
            kept[ranked[fitting.argmax()]] = True
        return kept

    def _broken(self, on: Bools) -> Bools:
        left = np.maximum(self.room - self.load @ on, 0)
        return np.asarray(self.load > left[:, None] + _ROUNDING)
