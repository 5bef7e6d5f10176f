"""The best that any permitted set can do for a sensor, and why it cannot be filled."""

import numpy as np

from chargectl.controller.planners.problem import Problem
from chargectl.model.arrays import Bools, Floats
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

_LIST_UP_TO = 1 << 14
_STARTS = 12


def best_set(model: Model, limits: SetLimits, sensor: int) -> tuple[Bools, float]:
    """Exact, unless there are many chargers and the limits or a learned model leave only a search."""
    single = model.take(np.array([sensor]))
    charger_rankings = single.charger_rankings(0)
    sets = (charger_rankings > 0) & limits.usable
    if not limits.permits(sets).all() or model.estimated:
        if single.set_count() <= _LIST_UP_TO:
            sets = single.listing()[0]
        else:
            spaced = charger_rankings[:: max(1, len(charger_rankings) // _STARTS)]
            sets = np.array([limits.trim(scores > 0, scores) for scores in spaced])
    sets = np.vstack([np.zeros(model.chargers, bool), sets, np.eye(model.chargers, dtype=bool)])
    energy = single.energy(sets)[:, 0] * limits.permits(sets)
    return sets[energy.argmax()], float(energy.max())


def why_unfilled(problem: Problem, sensor: int, alone: Floats) -> str:
    """For a sensor that a schedule leaves short. `alone` is the model's."""
    model, limits = problem.model, problem.limits
    on, energy = best_set(model, limits, sensor)
    if energy <= 0:
        if best_set(model, SetLimits.none(model.chargers), sensor)[1] > 0:
            return "every set found to reach it breaks a limit or needs a charger that cannot be used"
        if model.name == "table":
            return "no set in the table gives it any energy"
        return "no set of chargers lifts it above its harvesting threshold; move it or add a charger"
    periods = problem.missing[sensor] / energy
    if periods > problem.max_periods:
        return f"even its best set needs {periods:.3g} periods, and the limit is {problem.max_periods}"
    if not alone[limits.addable(np.zeros_like(on)), sensor].any():
        return f"no charger reaches it alone, but {on.sum()} together do; the planner refined finds such sets"
    return (
        f"this planner does not fill it within {problem.max_periods} periods, "
        "though a set that reaches it exists"
    )
