"""Where a planner gets better sets from: a list of all of them, or hill climbing if that would be too long.

Energies here are shares: what a period gives a sensor, divided by what it needs, and at most 1.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.search.climbing import capped_worth, climb
from chargectl.controller.planners.search.covering import DUST, shares
from chargectl.controller.planners.search.listing import is_worth_listing, listed_sets
from chargectl.controller.planners.search.reach import reaching_sets
from chargectl.model.arrays import Bools, Floats, Ints, highest
from chargectl.model.radio import Model

_SHORTLIST = 600  # good schedules use only the most valuable sets, and so few make each step quick
_SHAKES = 2  # this many random flips move a climb off its local optimum; it would just undo a single one
_SAME_W = 1e-9  # a smaller difference in radiated power is rounding


class Columns(NamedTuple):
    """Sets, and the share of each sensor's need that one period of each gives."""

    sets: Bools
    shares: Floats


class Anchors(NamedTuple):
    """For each sensor, a set that reaches it. Many sensors share one, so each is kept once."""

    columns: Columns
    rows: Ints  # each sensor's row in `columns`


class SetSource(ABC):
    exhaustive: bool  # it considers every set, so what it finds is the best that there is
    anchors: Anchors
    ceiling: Floats  # for each sensor, a share that no set exceeds

    def __init__(self, problem: Problem, sensors: Ints, need_j: Floats) -> None:
        self.sensors = sensors  # the problem's sensors that are served; shares have a column for each
        self._problem, self._need = problem.only(sensors), need_j

    def evaluate(self, sets: Bools) -> Floats:
        return shares(self._problem.model.energy(sets), self._need)

    @abstractmethod
    def best(self, short: Floats, weights: Floats, start: Bools) -> tuple[Bools, Floats]:
        """The set that fills most of the weighted shortfall, and its shares. A search begins at `start`."""

    @abstractmethod
    def cheapest(self, short: Floats, start: Bools) -> tuple[Bools, Floats]:
        """The set that radiates least and still fills the shortfall, as `start` does, and its shares."""

    @abstractmethod
    def most_valuable(
        self, prices: Floats, costs: Floats, *, count: int, starts: Bools, deadline: Deadline
    ) -> Columns:
        """Up to `count` sets whose shares, at these prices, are worth most beyond their chargers' costs."""

    @abstractmethod
    def focus(self, prices: Floats) -> None:
        """Let `best` look only at sets of high value."""


def spare_charger(model: Model, on: Bools, need_j: Floats, eirp_w: Floats) -> int | None:
    """The strongest charger without which the set still gives every sensor its need."""
    members = np.flatnonzero(on)
    spare = members[(model.flips(on, members) >= need_j).all(axis=1)]
    return int(spare[eirp_w[spare].argmax()]) if len(spare) else None


def set_source(
    problem: Problem,
    sensors: Ints,
    *,
    need_j: Floats,
    least_j: Floats,
    enough_j: Floats,
    rng: np.random.Generator,
) -> SetSource:
    """Each array has an entry for each of `sensors`. Those to which no set gives `least_j` are left out.

    An anchor gives its sensor `enough_j` if any set does, so it need not be the very best.
    """
    own = problem.only(sensors)
    if is_worth_listing(problem.model, len(sensors), problem.budget_s):
        sets, energy = listed_sets(own)
        if not len(sets):
            sets, energy = np.zeros((1, len(problem.on)), bool), np.zeros((1, len(sensors)))
        kept = energy.max(axis=0) >= least_j
        return _Listed(
            problem, sensors[kept], need_j[kept], Columns(sets, shares(energy[:, kept], need_j[kept]))
        )
    reach = reaching_sets(own.model, own.limits, enough_j)
    kept = reach.energy_j >= least_j
    return _Climbed(problem, sensors[kept], need_j[kept], reach.sets[kept], rng)


class _Listed(SetSource):
    exhaustive = True

    def __init__(self, problem: Problem, sensors: Ints, need_j: Floats, every_set: Columns) -> None:
        super().__init__(problem, sensors, need_j)
        self._sets, self._shares = every_set
        self._radiated = self._sets @ problem.eirp_w
        distinct, rows = np.unique(self._shares.argmax(axis=0), return_inverse=True)
        self.anchors = Anchors(Columns(self._sets[distinct], self._shares[distinct]), rows)
        self.ceiling = self._shares.max(axis=0)
        self._shortlist(np.arange(len(self._sets)))

    def best(self, short: Floats, weights: Floats, start: Bools) -> tuple[Bools, Floats]:
        open_ = (short > DUST).nonzero()[0]
        useful = self._by_sensor[open_]
        np.minimum(useful, short[open_, None].astype(np.float32), out=useful)
        best = self._rows[(weights[open_].astype(np.float32) @ useful).argmax()]
        return self._sets[best], self._shares[best]

    def cheapest(self, short: Floats, start: Bools) -> tuple[Bools, Floats]:
        rows = np.flatnonzero(self._radiated <= start @ self._problem.eirp_w + _SAME_W)
        for sensor in np.argsort(-short / self.ceiling)[: (short > DUST).sum()]:
            rows = rows[self._shares[rows, sensor] >= short[sensor] - DUST]
        if not len(rows):
            return start, self.evaluate(start[None])[0]
        best = rows[self._radiated[rows].argmin()]
        return self._sets[best], self._shares[best]

    def most_valuable(
        self, prices: Floats, costs: Floats, *, count: int, starts: Bools, deadline: Deadline
    ) -> Columns:
        values = self._shares @ prices
        best = highest(values - self._sets @ costs if costs.any() else values, count)
        return Columns(self._sets[best], self._shares[best])

    def focus(self, prices: Floats) -> None:
        self._shortlist(highest(self._shares @ prices, _SHORTLIST))

    def _shortlist(self, rows: Ints) -> None:
        self._rows = rows
        self._by_sensor = np.ascontiguousarray(self._shares[rows].T, np.float32)


class _Climbed(SetSource):
    exhaustive = False

    def __init__(
        self, problem: Problem, sensors: Ints, need_j: Floats, anchors: Bools, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, sensors, need_j)
        self._rng, self._limits, self._rough = rng, problem.limits, self._problem.model.rough()
        distinct, rows = np.unique(anchors, axis=0, return_inverse=True)
        self.anchors = Anchors(Columns(distinct, self.evaluate(distinct)), rows.ravel())
        self.ceiling = shares(self._problem.model.ceiling(), need_j)

    def best(self, short: Floats, weights: Floats, start: Bools) -> tuple[Bools, Floats]:
        open_ = np.flatnonzero(short > DUST)
        per_joule = weights[open_] / self._need[open_]
        worth = capped_worth(short[open_] * self._need[open_], per_joule / per_joule.max())
        on = climb(self._rough.take(open_), self._limits, start, worth)
        return on, self.evaluate(on[None])[0]

    def cheapest(self, short: Floats, start: Bools) -> tuple[Bools, Floats]:
        open_ = np.flatnonzero(short > DUST)
        model, need, on = self._problem.model.take(open_), (short * self._need)[open_], start.copy()
        while on.any() and (spare := spare_charger(model, on, need, self._problem.eirp_w)) is not None:
            on[spare] = False
        share = self.evaluate(on[None])[0]
        return (on, share) if (share >= short - DUST).all() else (start, self.evaluate(start[None])[0])

    def most_valuable(
        self, prices: Floats, costs: Floats, *, count: int, starts: Bools, deadline: Deadline
    ) -> Columns:
        priced = np.flatnonzero(prices > 0)
        model = self._rough.take(priced)
        worth = capped_worth(self._need[priced], (prices / self._need)[priced])
        any_costs, found = costs if costs.any() else None, []
        for start in self._rng.permutation(starts)[:count]:
            found.append(climb(model, self._limits, self._shaken(start), worth, any_costs, deadline))
            if deadline.passed():
                break
        sets = np.unique(found, axis=0)
        return Columns(sets, self.evaluate(sets))

    def focus(self, prices: Floats) -> None:
        """A climb has no list to shorten."""

    def _shaken(self, start: Bools) -> Bools:
        on = start.copy()
        on[self._rng.integers(len(on), size=_SHAKES)] ^= True
        return self._limits.trim(on, self._rng.random(len(on)))
