"""What a lab would write in an afternoon: a thermostat for each sensor, on its best charger, and an alarm."""

import numpy as np

from chargectl.controller.planners.problem import Abilities, Problem
from chargectl.model.arrays import Bools

# These are shares of the usable store. For a P2110B they are 1.17 V, 1.24 V and 1.12 V.
_ASKS_BELOW, _ASKS_UNTIL, _ALARM_BELOW = 0.63, 0.95, 0.41


class Thermostat:
    """A low sensor gets its best single charger. A very low or silent one gets all that the limits allow."""

    abilities = Abilities(allows_probes=False)

    def __init__(self) -> None:
        self._asks: Bools | bool = True

    def plan(self, problem: Problem) -> Bools:
        level = np.nan_to_num((problem.stored - problem.floor) / (problem.capacity - problem.floor))
        asks = self._asks = level < np.where(self._asks, _ASKS_UNTIL, _ASKS_BELOW)
        if problem.goal == "fill":
            asks = problem.short(problem.missing)
        alone = problem.model.alone()
        on = np.isin(np.arange(len(alone)), alone.argmax(axis=0)[asks]) | (level < _ALARM_BELOW)[asks].any()
        return problem.limits.trim(on & ~problem.resting, alone[:, asks].sum(axis=1))
