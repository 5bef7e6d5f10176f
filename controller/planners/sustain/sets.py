"""Finding good sets: from a list of all of them while that is short, and else by flipping chargers."""

from collections.abc import Callable

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.search.reach import best_set
from chargectl.model.arrays import Bools, Floats, highest
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

Score = Callable[[Bools, Floats], Floats]  # of some sets, given their energies; higher is better

_MOST_LISTED = 1 << 20  # sets times sensors
_SHAKEN_FLIPS = 2  # before a climb, so that it leaves the set that it starts from
_MOST_CLIMBS = 24  # at one set of prices


def climb(model: Model, limits: SetLimits, start: Bools, score: Score, deadline: Deadline) -> Bools:
    """Flip the best charger for as long as the score rises. Returns the summit and the sets next to it,
    the best first."""
    on, value = start, score(start[None], model.energy(start[None]))[0]
    while len(movable := np.flatnonzero(limits.movable(on))):
        neighbours = limits.flipped(on, movable)
        values = score(neighbours, model.flips(on, movable))
        ranked = neighbours[np.argsort(-values)]
        if values.max() <= value + 1e-9 * abs(value):
            return np.vstack([on, ranked])
        on, value = ranked[0], values.max()
        if deadline.passed():
            return ranked
    return on[None]


class SetFinder:
    def __init__(self, model: Model, limits: SetLimits, most_j: Floats, rng: np.random.Generator) -> None:
        """`most_j` is all that each sensor can use of one period's energy."""
        self._model, self._limits, self._most_j, self._rng = model, limits, most_j, rng
        self._listed: tuple[Bools, Floats] | None = None
        if model.name == "table" or model.listing_cost(model.sensors) <= _MOST_LISTED:
            sets, energy = model.listing()
            permitted = limits.permits(sets)
            self._listed = (
                np.vstack([np.zeros(model.chargers, bool), sets[permitted]]),
                np.vstack([np.zeros(model.sensors), np.minimum(energy[permitted], most_j)]),
            )

    @property
    def exhaustive(self) -> bool:
        return self._listed is not None

    def energy(self, sets: Bools) -> Floats:
        return np.minimum(self._model.energy(sets), self._most_j)

    def anchors(self, enough_j: Floats) -> tuple[Bools, Floats]:
        """For each sensor a set that gives it `enough_j`, or else the best one; and what that gives it."""
        if self._listed:
            sets, energy = self._listed
            return sets[energy.argmax(axis=0)], energy.max(axis=0)
        chargers = self._model.chargers
        alone = self._model.alone() * self._limits.addable(np.zeros(chargers, bool))[:, None]
        sets, best_j = np.eye(chargers, dtype=bool)[alone.argmax(axis=0)], alone.max(axis=0)
        for sensor in np.flatnonzero(best_j < enough_j).tolist():
            sets[sensor], best_j[sensor] = best_set(self._model, self._limits, sensor)
        return sets & (best_j > 0)[:, None], np.minimum(best_j, self._most_j)

    def best(
        self, prices: Floats, costs: Floats, *, count: int, starts: Bools, deadline: Deadline
    ) -> tuple[Bools, Floats]:
        """Sets whose energy, at these prices a joule, is worth most beyond their chargers' costs."""
        if self._listed:
            sets, energy = self._listed
            rows = highest(energy @ prices - sets @ costs, count)
            return sets[rows], energy[rows]
        priced = np.flatnonzero(prices > 0)
        model, most_j, prices = self._model.rough().take(priced), self._most_j[priced], prices[priced]

        def worth(sets: Bools, energy: Floats) -> Floats:
            return np.asarray(np.minimum(energy, most_j) @ prices - sets @ costs)

        found = []
        for start in self._rng.permutation(starts)[:_MOST_CLIMBS]:
            start[self._rng.integers(len(start), size=_SHAKEN_FLIPS)] ^= True
            start = self._limits.trim(start, self._rng.random(len(start)))
            found.append(climb(model, self._limits, start, worth, deadline)[0])
            if deadline.passed():
                break
        sets = np.unique(found, axis=0)
        return sets, self.energy(sets)
