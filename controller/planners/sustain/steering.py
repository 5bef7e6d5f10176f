"""How good each set is for the next period: a one-step look-ahead in the manner of drift-plus-penalty.

Energy is worth its price in the linear program at a middling level, more when a store is low, and less when
it is high. That alone settles near the least radiation. A steep penalty guards the last of each store.
"""

import numpy as np

from chargectl.controller.planners.problem import Problem
from chargectl.model.arrays import Bools, Floats

MIDDLING_LEVEL = 0.55  # at this share of the usable store, energy is worth just its price
_STEEPNESS = 2.0  # energy is worth e^2 times as much to an empty store as to a full one
_LEAST_PRICE = 0.03  # a sensor that the mix supplies for free still counts for this share of the mean
_RESERVE_PERIODS = 1.5  # the reserve lasts this long, since a sensor may have to wait while others are served
_LEAST_RESERVE, _MOST_RESERVE = 0.12, 0.5  # as shares of the usable store
_BROWN_OUT_RESERVE = 0.25  # a node with a floor keeps at least this, since it is slow to wake once it is down
# Having no reserve left costs as much as the radiation of this many chargers. Much more would overrule the
# prices, and at a high load spend on rescues the periods that the most demanding sensors need.
_PENALTY_CHARGERS = 15.0
_SWITCHING_CHARGERS = 0.1  # switching one relay costs as much as the radiation of this many
_CAUTION_SD = 1.0  # the reserve counts on a harvest this far below the estimate
_CURIOSITY_SD = 1.0  # a doubtful set is credited with a harvest this far above it, for what it teaches
_HOPE = 0.3  # That credit also eases the penalty by this share, or a sensor with no sure set is never tried.


class Steering:
    def __init__(self, problem: Problem, prices: Floats, kept: Bools) -> None:
        """`prices` are radiated watts for a joule a period. Only sensors that are `kept` count."""
        usable, charger_w = problem.capacity - problem.floor, float(problem.eirp_w.mean())
        self._problem = problem
        # Having a charger on costs its radiation, and a switching more or less than having it off.
        self.costs_w = problem.eirp_w + _SWITCHING_CHARGERS * charger_w * np.where(problem.on, -1, 1)
        self._penalty_w = _PENALTY_CHARGERS * charger_w * kept
        self._per_joule = 1 / usable
        self._left = np.where(kept, problem.stored - problem.floor - problem.consumption, 0) * self._per_joule
        least = np.where(problem.floor > 0, _BROWN_OUT_RESERVE, _LEAST_RESERVE)
        self._reserve = np.clip(
            _RESERVE_PERIODS * problem.consumption * self._per_joule, least, _MOST_RESERVE
        )
        worth = prices * usable * kept
        self._worth = np.maximum(worth, _LEAST_PRICE * worth.sum() / max(kept.sum(), 1)) * kept / _STEEPNESS

    def score(self, sets: Bools, energy: Floats, sd: Floats | None = None) -> Floats:
        return np.asarray(self.worth_w(energy, sd) - sets @ self.costs_w)

    def worth_w(self, energy: Floats, sd: Floats | None = None) -> Floats:
        level = self._left + energy * self._per_joule
        hoped = feared = level
        if sd is not None and self._problem.model.estimated:
            doubt = sd * self._per_joule
            hoped = level + _CURIOSITY_SD * doubt
            feared = np.maximum(level - _CAUTION_SD * doubt, self._left)
        want = np.exp(_STEEPNESS * (MIDDLING_LEVEL - np.clip(hoped, 0, 1))) @ self._worth
        danger = (1 - _HOPE) * self._danger(feared) + _HOPE * self._danger(hoped)
        return np.asarray(-want - danger)

    def _danger(self, level: Floats) -> Floats:
        return np.asarray(np.maximum(1 - level / self._reserve, 0) ** 2 @ self._penalty_w)
