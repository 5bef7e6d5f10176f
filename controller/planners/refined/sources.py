"""Where better sets come from: a list of all of them, or a climb that flips one charger at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.search.covering import DUST, Covering, needs, shares
from chargectl.controller.planners.search.reach import best_set
from chargectl.model.arrays import Bools, Floats, Ints, highest
from chargectl.model.radio import Model

_SHORTLIST = 600  # sets of high value; good schedules use no others, and few make each step quick
_COLUMNS_A_ROUND = 24  # enough that the LP needs few rounds, and not so many that each is slow
_SHAKEN = 0.1  # the share of climbs that start with random flips, to leave a local best
_SHAKES = 2  # flips; the climb would just undo a single one
_RISE = 1e-6  # a smaller relative rise is the rounding of single precision
_SAME_W = 1e-9  # a smaller difference in radiated power is rounding


class Columns(NamedTuple):
    """Sets, and the share of each sensor's need that one period of each gives."""

    sets: Bools
    shares: Floats


class Anchors(NamedTuple):
    """For each sensor, a set that reaches it. Many sensors share one, so each is kept once."""

    columns: Columns
    rows: Ints  # each sensor's, in `columns`


class Source(Protocol):
    sensors: Ints  # those that ask and can be filled; every share is over these
    anchors: Anchors
    ceiling: Floats  # for each sensor, a share that no set exceeds

    def evaluate(self, sets: Bools) -> Floats: ...

    def best(self, short: Floats, weights: Floats, start: Bools) -> tuple[Bools, Floats]:
        """The set that fills most of the weighted shortfall. A search begins at `start`."""

    def cheapest(self, short: Floats, start: Bools) -> tuple[Bools, Floats]:
        """The set that radiates least and still fills the shortfall, as `start` does."""

    def price(self, prices: Floats, basis: Bools, deadline: Deadline) -> tuple[Columns, float | None]:
        """Sets of high value at these prices, and a value that provably no set exceeds."""

    def focus(self, prices: Floats) -> None:
        """Let `best` look only at sets of high value."""


class Listed:
    def __init__(self, problem: Problem) -> None:
        covering = Covering.of(problem)
        self.sensors, self._sets, self._shares = covering.sensors, covering.sets, covering.shares
        self._problem = problem.only(self.sensors)
        self._radiated = self._sets @ problem.eirp_w
        best = self._shares.argmax(axis=0) if len(self.sensors) else self.sensors
        distinct, rows = np.unique(best, return_inverse=True)
        self.anchors = Anchors(Columns(self._sets[distinct], self._shares[distinct]), rows)
        self.ceiling = self._shares.max(axis=0, initial=0)
        self._shortlist(np.arange(len(self._sets)))

    def evaluate(self, sets: Bools) -> Floats:
        return shares(self._problem.model.energy(sets), needs(self._problem))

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

    def price(self, prices: Floats, basis: Bools, deadline: Deadline) -> tuple[Columns, float | None]:
        values = self._shares @ prices
        best = highest(values, _COLUMNS_A_ROUND)
        return Columns(self._sets[best], self._shares[best]), float(values.max())

    def focus(self, prices: Floats) -> None:
        self._shortlist(highest(self._shares @ prices, _SHORTLIST))

    def _shortlist(self, rows: Ints) -> None:
        self._rows = rows
        self._by_sensor = np.ascontiguousarray(self._shares[rows].T, np.float32)


class Climbed:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._rng, self._limits = rng, problem.limits
        asking = problem.only(problem.asking)
        alone = asking.model.alone() * self._limits.addable(np.zeros_like(problem.on))[:, None]
        sets, energy = np.eye(len(alone), dtype=bool)[alone.argmax(axis=0)], alone.max(axis=0)
        least, ceiling = needs(asking) / problem.max_periods, asking.model.ceiling()
        for sensor in np.flatnonzero((energy < least) & (ceiling >= least)):
            sets[sensor], energy[sensor] = best_set(asking.model, self._limits, int(sensor))
        fillable = np.flatnonzero(energy >= least)
        self.sensors, self._problem = problem.asking[fillable], asking.only(fillable)
        self._need, self._rough = needs(self._problem), self._problem.model.rough()
        distinct, inverse = np.unique(sets[fillable], axis=0, return_inverse=True)
        self.anchors = Anchors(Columns(distinct, self.evaluate(distinct)), inverse.ravel())
        self.ceiling = shares(ceiling[fillable], self._need)

    def evaluate(self, sets: Bools) -> Floats:
        return shares(self._problem.model.energy(sets), self._need)

    def best(self, short: Floats, weights: Floats, start: Bools) -> tuple[Bools, Floats]:
        open_ = np.flatnonzero(short > DUST)
        need = self._need[open_]
        shake = self._rng.random() < _SHAKEN
        on = self._climb(
            self._rough.take(open_),
            start,
            cap=short[open_] * need,
            weights=weights[open_] / need,
            shake=shake,
        )
        return on, self.evaluate(on[None])[0]

    def cheapest(self, short: Floats, start: Bools) -> tuple[Bools, Floats]:
        open_ = np.flatnonzero(short > DUST)
        model, need, on = self._problem.model.take(open_), (short * self._need)[open_], start.copy()
        while len(members := np.flatnonzero(on)):
            spare = members[(model.flips(on, members) >= need).all(axis=1)]
            if not len(spare):
                break
            on[spare[self._problem.eirp_w[spare].argmax()]] = False
        share = self.evaluate(on[None])[0]
        return (on, share) if (share >= short - DUST).all() else (start, self.evaluate(start[None])[0])

    def price(self, prices: Floats, basis: Bools, deadline: Deadline) -> tuple[Columns, float | None]:
        priced = np.flatnonzero(prices > 0)
        model, need = self._rough.take(priced), self._need[priced]
        found = []
        for start in self._rng.permutation(basis)[:_COLUMNS_A_ROUND]:
            found.append(self._climb(model, start, cap=need, weights=prices[priced] / need, shake=True))
            if deadline.passed():
                break
        sets = np.unique(found, axis=0)
        return Columns(sets, self.evaluate(sets)), None

    def focus(self, prices: Floats) -> None:
        """A climb has no list to shorten."""

    def _climb(self, model: Model, start: Bools, *, cap: Floats, weights: Floats, shake: bool) -> Bools:
        """Flip the best charger for as long as the weighted, capped energy rises."""
        on, limits = start.copy(), self._limits
        cap, weights = cap.astype(np.float32), (weights / weights.max()).astype(np.float32)
        if shake:
            on[self._rng.integers(len(on), size=_SHAKES)] ^= True
            on = limits.trim(on, self._rng.random(len(on)))
        value = np.minimum(model.energy(on[None])[0], cap) @ weights
        for _ in range(2 * len(on)):
            movable = np.flatnonzero(limits.movable(on))
            energy = model.flips(on, movable)
            values = np.minimum(energy, cap, out=energy) @ weights
            best = values.argmax()
            if values[best] <= value * (1 + _RISE):
                break
            limits.flip(on, movable[best : best + 1])
            value = values[best]
        return on
