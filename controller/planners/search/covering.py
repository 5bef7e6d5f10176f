"""The problem as a covering integer program: choose how often to use each set, so that everyone is filled.

A *share* is what one period of a set gives a sensor, divided by what it needs. Its shares must add up to 1.
"""

from dataclasses import dataclass

import numpy as np

from chargectl.controller.planners.problem import FULL_TOLERANCE, Problem, Schedule
from chargectl.controller.planners.search.listing import listed_sets
from chargectl.model.arrays import Bools, Floats, Ints

DUST = 1e-12  # a shortfall this small is rounding
# So that `greedy` keeps no set too long, it takes each sensor to get at least this much of its best share.
_LEAST_RATE = 0.25


def needs(problem: Problem) -> Floats:
    """What each sensor must get, using half of the tolerance and leaving half for rounding."""
    return problem.missing - FULL_TOLERANCE / 2 * problem.capacity


def shares(energy: Floats, need: Floats) -> Floats:
    """Capping at 1 loses no whole schedule, and tightens the LP."""
    return np.minimum(energy / need, 1)


@dataclass(frozen=True)
class Covering:
    """All sets, against the sensors that ask and that some set can fill in time."""

    sets: Bools
    shares: Floats
    sensors: Ints

    @classmethod
    def of(cls, problem: Problem) -> "Covering":
        asking = problem.only(problem.asking)
        sets, energy = listed_sets(asking)
        share = shares(energy, needs(asking))
        fillable = share.max(axis=0, initial=0) * problem.max_periods >= 1
        return cls(sets, share[:, fillable], problem.asking[fillable])

    def greedy(self, weights: Floats) -> Ints:
        """How often to use each set, by the greedy algorithm for set cover."""
        counts, short = np.zeros(len(self.sets), int), np.ones(len(self.sensors))
        most = self.shares.max(axis=0, initial=0)
        while (open_ := short > DUST).any():
            best = (np.minimum(self.shares, short) @ (weights * open_)).argmax()
            repeats = max(
                1, int((short[open_] / np.maximum(self.shares[best, open_], most[open_] * _LEAST_RATE)).min())
            )
            counts[best] += repeats
            short = np.maximum(short - repeats * self.shares[best], 0)
        return counts

    def schedule(self, counts: Ints) -> Schedule:
        schedule = Schedule()
        for row in np.flatnonzero(counts):
            schedule.append(self.sets[row], int(counts[row]))
        return schedule
