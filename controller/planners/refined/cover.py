"""A cover is a schedule without its order: some sets, and how many periods each gets.

Its `shares` are what one period of each set gives each sensor, divided by what that sensor needs.
"""

from dataclasses import dataclass

import numpy as np

from chargectl.controller.planners.problem import Deadline, SetRun
from chargectl.controller.planners.search.covering import DUST
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Bools, Floats, Ints


@dataclass
class Cover:
    sets: Bools
    shares: Floats
    counts: Ints

    @classmethod
    def of(cls, runs: list[SetRun], source: SetSource) -> "Cover":
        merged: dict[bytes, SetRun] = {}
        for on, periods in runs:
            key = on.tobytes()
            merged[key] = SetRun(on, periods + (merged[key].periods if key in merged else 0))
        kept = [run for run in merged.values() if run.periods > 0]
        sets = np.array([run.on for run in kept], bool).reshape(-1, source.anchors.columns.sets.shape[1])
        return cls(sets, source.evaluate(sets), np.array([run.periods for run in kept], int))

    def __len__(self) -> int:
        return int(self.counts.sum())

    def runs(self) -> list[SetRun]:
        return [SetRun(on, int(count)) for on, count in zip(self.sets, self.counts, strict=True) if count]

    def short(self) -> Floats:
        """The share of its need that each sensor still lacks. It is negative for a surplus."""
        return np.asarray(1 - self.counts @ self.shares)

    def add(self, on: Bools, share: Floats, count: int) -> None:
        self.sets, self.shares = np.vstack([self.sets, on]), np.vstack([self.shares, share])
        self.counts = np.append(self.counts, count)

    def fill(self, source: SetSource, weights: Floats, deadline: Deadline) -> "Cover":
        """Add periods greedily until everyone is full, then drop those that are not needed.

        Once time is up, it chooses only among its own sets and one known to reach the neediest sensor.
        """
        anchors, rows = source.anchors
        own = np.maximum(anchors.shares[rows, np.arange(len(rows))], DUST)
        while (open_ := (short := self.short()) > DUST).any():
            neediest = rows[(short / own).argmax()]
            sets = np.vstack([anchors.sets[neediest], self.sets])
            shares = np.vstack([anchors.shares[neediest], self.shares])
            useful = np.minimum(shares[:, open_], short[open_]) @ weights[open_]
            on, share = sets[useful.argmax()], shares[useful.argmax()]
            if not deadline.passed():
                better = source.best(short, weights, on)
                if np.minimum(better[1][open_], short[open_]) @ weights[open_] > useful.max():
                    on, share = better
            gaining = open_ & (share > 0)
            if not gaining.any():
                break
            until_one_fills = (short[gaining] / share[gaining]).min()
            self.add(on, share, max(1, int(until_one_fills)))
        return self.prune()

    def prune(self) -> "Cover":
        surplus = -self.short()
        for row in np.argsort(self.shares.sum(axis=1)):
            share = self.shares[row]
            spare = ((surplus + DUST / 2)[share > 0] / share[share > 0]).min(initial=self.counts[row])
            if spare >= 1:
                self.counts[row] -= int(spare)
                surplus -= int(spare) * share
        used = self.counts > 0
        return Cover(self.sets[used], self.shares[used], self.counts[used])
