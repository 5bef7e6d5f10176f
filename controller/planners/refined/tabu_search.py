"""Tabu search with dynamic weights, for a shorter cover where chargers have phase steps.

The sets are far too many to list, and the best for a period depends on all the others. So every single change
in every period is weighed at once, the best is made, and sensors that stay short count for more and more.
"""

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.local_search import reweighted
from chargectl.controller.planners.search.covering import DUST, needs
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Bools, Floats

# On the paper's layouts, growths of 1.03 to 1.3 and a tenure of 6 all came within a sixth of a period.
_GROWTH = 1.1  # a short sensor's weight grows this much whenever no change helps
_TENURE = 3  # a change is not undone for this many steps, and for up to as many again by chance
_MOST_CELLS = 2_000_000  # each step looks at all periods x columns x sensors, so more would be too slow
_SPARE = 1e-5  # this share is added to each need, to allow for the rounding of single precision


def suits_tabu_search(cover: Cover) -> bool:
    return bool(len(cover) * cover.sets.shape[1] * cover.shares.shape[1] <= _MOST_CELLS)


class _Neighbourhood:
    """What each period gives, and what it would after each single change, as shares of the needs."""

    def __init__(self, problem: Problem, sets: Bools) -> None:
        model, self._limits = problem.model, problem.limits
        # A rough copy of a learned model has fewer rooms, so it would disagree on who is full.
        self._model = model if model.estimated else model.rough()
        self._per_joule = (1 / needs(problem)).astype(np.float32)
        self._columns = np.arange(model.chargers)
        self.sets = sets
        self.shares = (self._model.energy(sets) * self._per_joule).astype(np.float32)
        self.changed = np.empty((*sets.shape, model.sensors), np.float32)
        self.barred_until: Floats = np.zeros(sets.shape)
        for period in range(len(sets)):
            self._look_around(period)

    def change(self, period: int, column: int, barred_until: float) -> None:
        before = self.sets[period].copy()
        self._limits.flip(self.sets[period], self._columns[column : column + 1])
        self.shares[period] = self.changed[period, column]
        self.barred_until[period, self.sets[period] != before] = barred_until
        self._look_around(period)

    def drop(self, period: int) -> None:
        kept = np.arange(len(self.sets)) != period
        self.sets, self.shares = self.sets[kept], self.shares[kept]
        self.changed, self.barred_until = self.changed[kept], self.barred_until[kept]

    def _look_around(self, period: int) -> None:
        on = self.sets[period]
        np.multiply(self._model.flips(on, self._columns), self._per_joule, out=self.changed[period])
        if self._limits.names or not self._limits.usable.all():
            barred = self.barred_until[period]
            barred[barred == np.inf] = 0
            barred[~self._limits.movable(on)] = np.inf


def tabu_search(
    cover: Cover,
    source: SetSource,
    problem: Problem,
    *,
    prices: Floats,
    bound: int,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Cover:
    periods = _Neighbourhood(problem.only(source.sensors), np.repeat(cover.sets, cover.counts, axis=0))
    prices = (prices / prices.mean()).astype(np.float32)
    weights, step = prices, 0
    while len(cover) > bound and len(periods.sets) and not deadline.passed():
        short = 1 + _SPARE - periods.shares.sum(axis=0)
        wanted = short + periods.shares  # what each period must give, if the others stay as they are
        if len(periods.sets) >= len(cover):
            periods.drop(int((np.maximum(wanted, 0) @ weights).argmin()))
            continue
        if short.max() <= 0:
            found = Cover(periods.sets.copy(), source.evaluate(periods.sets), np.ones(len(wanted), int))
            if found.short().max() <= DUST:
                cover = found.prune()
                continue
        step += 1
        left = wanted[:, None] - periods.changed
        costs = np.maximum(left, 0, out=left) @ weights
        costs[periods.barred_until > step] = np.inf
        period, column = divmod(int(costs.argmin()), costs.shape[1])
        if costs[period, column] >= np.maximum(short, 0) @ weights:
            weights = reweighted(weights, short > 0, _GROWTH, prices)
        if costs[period, column] < np.inf:
            periods.change(period, column, barred_until=step + _TENURE * (1 + rng.random()))
    return cover
