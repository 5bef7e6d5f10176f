"""The greedy algorithm for set cover: add one good set after another, each found by `climb_in_bulk`.

Unlike `Cover.fill`, it is quick at any size and gives a fair schedule even when time is up.
"""

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.climbing import climb_in_bulk, leading
from chargectl.controller.planners.search.covering import DUST, needs, shares
from chargectl.controller.planners.search.reach import reaching_sets
from chargectl.model.arrays import Bools, Floats

_RANDOM_SETS = 16  # these reach most sensors that no charger reaches alone, which saves a search for each
_MOST_ATTENDED = 2000  # a climb attends to this many of the neediest sensors, and ignores the others

# Sets are poor without a climb, so about a second's worth of climbs are made even when time is up.
_LATE_WORK = 50_000  # the sensors attended to, summed over all such climbs
_LEAST_WORK = 400  # a climb counts as at least this many sensors, since one for fewer is hardly quicker

# In a long schedule, a set is kept for a quarter of the periods that are still to come.
_PORTIONS = 4
_NEEDY_QUANTILE = 0.9  # The periods to come are judged at this quantile, since the neediest may be far out.


class GreedyFill:
    """Its `problem` has only the sensors that ask and can be filled."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        asking, self._rng = problem.only(problem.asking), rng
        limits, least_j = asking.limits, needs(asking) / problem.max_periods
        drawn = np.array([leading(rng.random(len(asking.on)) - 1 / 3, limits) for _ in range(_RANDOM_SETS)])
        self._anchors, energy, self._nearest = reaching_sets(asking.model, limits, least_j, drawn)
        fillable = np.flatnonzero(energy >= least_j)
        self._anchors, self._nearest = self._anchors[fillable], self._nearest[fillable]
        self.problem = asking.only(fillable)
        self.need, self.rough = needs(self.problem), self.problem.model.rough()
        self._own = shares(
            energy[fillable], self.need
        )  # what each gets from its anchor, a set known to reach it

    def cover(self, runs: list[SetRun]) -> Cover:
        sets = np.array([run.on for run in runs], bool).reshape(-1, len(self.problem.on))
        return Cover(sets, self.evaluate(sets), np.array([run.periods for run in runs], int))

    def fill(self, start: Cover, deadline: Deadline) -> Cover:
        """Add periods until everyone is full."""
        sets, gains, counts = list(start.sets), list(start.shares), list(start.counts)
        short, late_work = start.short(), 0
        most = np.maximum(self._own, start.shares.max(axis=0, initial=0))
        while (open_ := short > DUST).any():
            takes = short * open_ / most  # the periods that each would take with its best known set
            neediest, weights = takes.argmax(), takes**2
            repeats = _repeats(takes)
            wanted = np.bincount(self._nearest, weights, len(self.problem.on)).astype(float)
            on = leading(wanted, self.problem.limits)
            late_work += deadline.passed() * min(max(open_.sum(), _LEAST_WORK), _MOST_ATTENDED)
            if late_work <= _LATE_WORK:
                on = self.improved(on, short / repeats, weights)
            share = self.evaluate(on[None])[0]
            useful = np.minimum(share, short / repeats) @ weights
            if useful < min(self._own[neediest], short[neediest] / repeats) * weights[neediest]:
                on = self._anchors[neediest]
                share = self.evaluate(on[None])[0]
            if not share[open_].any():  # rounding has put the anchor just under the threshold
                break
            most = np.maximum(most, share)
            repeats = _repeats(short * open_ / most)
            if late_work > _LATE_WORK and share[neediest] >= self._own[neediest] / 2:
                repeats = int(np.ceil(short[neediest] / share[neediest]))
            sets.append(on)
            gains.append(share)
            counts.append(repeats)
            short = short - repeats * share
        return Cover(np.array(sets), np.array(gains), np.array(counts)).prune() if sets else start

    def improved(self, on: Bools, short: Floats, weights: Floats) -> Bools:
        sensors = np.sort(np.argsort(-weights)[: min(_MOST_ATTENDED, (weights > 0).sum())])
        need, limits = self.need[sensors], self.problem.limits
        return climb_in_bulk(
            self.rough.take(sensors),
            limits,
            on,
            cap=short[sensors] * need,
            weights=weights[sensors] / need,
            rng=self._rng,
        )

    def evaluate(self, sets: Bools) -> Floats:
        return shares(self.problem.model.energy(sets), self.need)


def _repeats(takes: Floats) -> int:
    return max(1, int(np.quantile(takes[takes > 0], _NEEDY_QUANTILE) / _PORTIONS))
