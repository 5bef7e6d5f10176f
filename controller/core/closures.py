"""Off hours and inputs as the core knows them: which chargers each bars, from when and until when."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.planners.gaps import Gap
from chargectl.model.arrays import Bools, Floats


class Closure(NamedTuple):
    source: int  # its place in `Limits.off_times`
    begins: float
    ends: float  # infinite if that is not known
    why: str = ""  # an input's state, in words


def covered_by(testbed: Testbed) -> Bools:
    """A row for each of `Limits.off_times`, with the chargers that it bars."""
    ids = testbed.charger_ids
    rows = [np.isin(ids, entry.chargers or ids) for entry in testbed.limits.off_times]
    return np.array(rows, bool).reshape(-1, len(ids))


class Closures:
    def __init__(self, testbed: Testbed) -> None:
        self.covers = covered_by(testbed)
        self.table: Floats = np.zeros((0, 3))  # a row for each closure, the earliest first
        self._whys: dict[int, str] = {}

    def replace(self, closures: Sequence[Closure]) -> None:
        self.table = np.array([each[:3] for each in sorted(closures, key=lambda c: c.begins)]).reshape(-1, 3)
        self._whys = {each.source: each.why for each in closures}

    def in_force(self, now: float, lead_s: float = 0.0) -> list[Closure]:
        """With `lead_s`, those that begin within that time count too."""
        if not len(table := self.table):
            return []
        rows = table[(table[:, 1] - lead_s <= now) & (now < table[:, 2])].tolist()
        return [Closure(int(n), begins, ends, self._whys.get(int(n), "")) for n, begins, ends in rows]

    def chargers(self, now: float, lead_s: float = 0.0) -> Bools:
        if not len(self.table):
            return np.zeros(self.covers.shape[1], bool)
        return np.asarray(self.covers[[each.source for each in self.in_force(now, lead_s)]].any(axis=0))

    def longest(self, now: float, charger: int, lead_s: float = 0.0) -> Closure:
        """Of those that bar the charger, which some must."""
        covering = (each for each in self.in_force(now, lead_s) if self.covers[each.source, charger])
        return max(covering, key=lambda each: each.ends)

    def next_start(self, now: float, chargers: Bools) -> float:
        """When a closure next begins for any of these."""
        coming = self.table[self.table[:, 1] > now].tolist()
        return next((begins for n, begins, _ in coming if (self.covers[int(n)] & chargers).any()), math.inf)

    def gaps(self, boundary: float, period_s: float, most: int | None = None) -> list[Gap]:
        return [
            Gap((begins - boundary) / period_s, (ends - boundary) / period_s, self.covers[int(source)])
            for source, begins, ends in self.table[self.table[:, 2] > boundary][:most].tolist()
        ]


def sudden_gaps(testbed: Testbed) -> list[Gap]:
    """Those that may begin at any time: one for each input."""
    covers, period_s = covered_by(testbed)[len(testbed.limits.off_hours) :], testbed.control.period_s
    entries = zip(testbed.limits.off_while, covers, strict=True)
    return [Gap(0, entry.expect_s / period_s, chargers) for entry, chargers in entries]
