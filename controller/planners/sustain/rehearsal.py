"""A short run of the sustain planner on the plan's own model.

The linear program balances averages. It cannot see that a store runs empty while its charger rests or serves
others, nor that a full store wastes what it gets. A rehearsal sees both.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.planners.phase_steps import duty_of, narrowed
from chargectl.controller.planners.problem import NEVER, Problem
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.planners.sustain.planner import SustainPlanner
from chargectl.controller.planners.sustain.steering import MIDDLING_LEVEL
from chargectl.model import build
from chargectl.model.arrays import Floats, Ints
from chargectl.model.down import is_down

_PERIODS = 150  # the longest stretch of on-time and rest is added to this
_MOST_PERIODS, _MOST_LINK_PERIODS = 1000, 4e5  # these keep it short, however large the testbed is
_SETTLING = 1 / 3  # the radiation is measured after this share of the run
# A large store starts at the level that the planner steers it to, and a small one with so many periods' use.
_STARTING_PERIODS = 30
_DWELLS_IN_A_LIFE = 3  # a dwell that is advised leaves room for a sensor that uses more than was guessed
_FACTORS = (2, 4, 8, 16, 64)  # each cure is tried at these strengths


class Rehearsal(NamedTuple):
    down: Ints  # the first sensors to go down, at which it ends
    radiated_w: float  # NaN if it ended early


@dataclass(frozen=True, kw_only=True)
class Obstacle:
    """Why sensors go down although the load is below 1."""

    sensors: list[int]
    cause: Literal["min_dwell_s", "max_on_s", "store", "gap"]
    factor: int | None  # so many times less dwell, more on-time or more store cures it; None if not known


def rehearse(testbed: Testbed, problem: Problem, outlook: Outlook, stores: float = 1.0) -> Rehearsal:
    """With the stores that many times as large."""
    control, limits = testbed.control, testbed.limits
    cycle_s = (limits.max_on_s or 0) + limits.min_dwell_s
    most = min(_MOST_PERIODS, _MOST_LINK_PERIODS / (len(problem.on) * len(problem.floor)))
    periods = int(min(_PERIODS + cycle_s / control.period_s, most))
    usable = stores * (problem.capacity - problem.floor)
    if len(down := np.flatnonzero(usable < problem.consumption)):  # it could not wait for even one period
        return Rehearsal(down, np.nan)
    stored = problem.floor + np.clip(_STARTING_PERIODS * problem.consumption, MIDDLING_LEVEL * usable, usable)
    problem = replace(problem, capacity=problem.floor + usable)
    planner, duty, on, sets = SustainPlanner(outlook), duty_of(testbed, problem), problem.on, []
    for period in range(periods):
        start_s = period * control.period_s
        resting = duty.resting(start_s, control.charging_s)
        on = planner.steer(replace(problem, stored=stored, on=on, resting=resting), NEVER)
        duty.switch(start_s, on)
        if control.quiet_s:
            duty.switch(start_s + control.charging_s, np.zeros_like(on))
        stored = np.minimum(
            stored + problem.model.energy(on[None])[0] - problem.consumption, problem.capacity
        )
        if len(down := np.flatnonzero(is_down(stored, problem.floor, problem.consumption))):
            return Rehearsal(down, np.nan)
        sets.append(on)
    if not (settled := sets[int(_SETTLING * periods) :]):
        return Rehearsal(np.zeros(0, int), np.nan)
    radiated_w = build.radiated_w(testbed, narrowed(np.array(settled), problem)[0])
    return Rehearsal(np.zeros(0, int), float(radiated_w.mean()))


def lives(problem: Problem) -> Floats:
    """How many periods each full store lasts."""
    return np.asarray((problem.capacity - problem.floor) / np.maximum(problem.consumption, 1e-30))


def obstacle_of(testbed: Testbed, problem: Problem, outlook: Outlook, down: Ints) -> Obstacle:
    """Finds the cause of a failed rehearsal, by easing one thing after another until it succeeds."""
    limits, sensors = testbed.limits, down.tolist()

    def succeeds(stores: float = 1.0, **eased: float | None) -> bool:
        changed = testbed.model_copy(update={"limits": limits.model_copy(update=eased)})
        return not len(rehearse(changed, problem, outlook, stores).down)

    if limits.min_dwell_s and succeeds(min_dwell_s=0.0):
        longest_s = lives(problem).min() * testbed.control.period_s / _DWELLS_IN_A_LIFE
        short = (f for f in _FACTORS if limits.min_dwell_s / f <= longest_s)
        factor = next((f for f in short if succeeds(min_dwell_s=limits.min_dwell_s / f)), None)
        return Obstacle(sensors=sensors, cause="min_dwell_s", factor=factor)
    if limits.max_on_s and succeeds(max_on_s=None):
        return Obstacle(sensors=sensors, cause="max_on_s", factor=None)
    return Obstacle(sensors=sensors, cause="store", factor=next(filter(succeeds, _FACTORS), None))
