"""The best that any permitted set can do for a sensor, and why it cannot be filled."""

from typing import NamedTuple

import numpy as np

from chargectl.controller.planners.problem import Problem
from chargectl.controller.planners.search.climbing import is_large, leading
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits
from chargectl.model.net_energy import Net
from chargectl.model.numbers import figure
from chargectl.model.radio import Model

_LIST_UP_TO = 1 << 14  # this many sets can be listed for one sensor in about a millisecond
_RANKINGS_TRIED = 12  # they are evenly spaced, since neighbouring rankings give much the same set


def best_set(model: Model, limits: SetLimits, sensor: int) -> tuple[Bools, float]:
    """The permitted set that gives the sensor most, and that energy.

    With many chargers it may miss the very best, if a limit forbids that or the model is learned.
    """
    single = model.take(np.array([sensor]))
    charger_rankings = single.charger_rankings(0)
    sets = (charger_rankings > 0) & limits.usable
    if not limits.permits(sets).all() or model.estimated:
        if single.set_count() <= _LIST_UP_TO:
            sets = single.listing()[0]
        else:
            spaced = charger_rankings[:: max(1, len(charger_rankings) // _RANKINGS_TRIED)]
            in_bulk = is_large(model)
            sets = np.array(
                [leading(row, limits) if in_bulk else limits.trim(row > 0, row) for row in spaced]
            )
    nothing = np.zeros(model.chargers, bool)
    best_alone = np.arange(model.chargers) == (single.alone()[:, 0] * limits.addable(nothing)).argmax()
    sets = np.vstack([nothing, sets, best_alone])
    energy = single.energy(sets)[:, 0] * limits.permits(sets)
    return sets[energy.argmax()], float(energy.max())


class Reach(NamedTuple):
    """For each sensor: a permitted set that reaches it, what that gives it, and its best single charger."""

    sets: Bools
    energy_j: Floats
    nearest: Ints


def reaching_sets(model: Model, limits: SetLimits, enough_j: Floats, also_try: Bools | None = None) -> Reach:
    """Each sensor's best single charger, or one of `also_try`. If neither gives `enough_j`, its best set."""
    alone = model.alone()
    alone[~limits.addable(np.zeros(model.chargers, bool))] = 0
    nearest, energy = alone.argmax(axis=0), alone.max(axis=0)
    sets = np.eye(model.chargers, dtype=bool)[nearest] & (energy > 0)[:, None]
    if also_try is not None:
        together = model.energy(also_try)
        better = together.max(axis=0) > energy
        sets[better], energy = (
            also_try[together.argmax(axis=0)[better]],
            np.maximum(energy, together.max(axis=0)),
        )
    if len(short := np.flatnonzero(energy < enough_j)):
        for sensor in short[model.take(short).ceiling() > energy[short]].tolist():
            sets[sensor], energy[sensor] = best_set(model, limits, sensor)
    return Reach(sets, energy, nearest)


def why_unfilled(problem: Problem, sensor: int, alone: Floats) -> Shortfall | str:
    """Why a schedule leaves this sensor short. `alone` is `model.alone()`, which is slow to work out."""
    model, limits = problem.model, problem.limits
    on, energy = best_set(model, limits, sensor)
    if energy <= 0:
        if isinstance(model, Net) and (at_most := best_set(model.gross, limits, sensor)[1]) > 0:
            return Shortfall(float(model.uses[sensor]), at_most)
        if best_set(model, limits.lifted(), sensor)[1] > 0:
            return "every set found to reach it breaks a limit or needs a charger that cannot be used"
        if model.name == "table":
            return "no set in the table gives it any energy"
        return "no set of chargers lifts it above its harvesting threshold; move it or add a charger"
    periods = problem.missing[sensor] / energy
    if periods > problem.max_periods:
        return f"even its best set needs {figure(periods)} periods, and the limit is {problem.max_periods}"
    if not alone[limits.addable(np.zeros_like(on)), sensor].any():
        return f"no charger reaches it alone, but {on.sum()} together do; the planner refined finds such sets"
    return (
        f"this planner does not fill it within {problem.max_periods} periods, "
        "though a set that reaches it exists"
    )
