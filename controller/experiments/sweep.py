"""Planners against each other over seeded layouts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.experiments.intervals import mean_of
from chargectl.controller.experiments.simulation import Simulation
from chargectl.controller.planners.registry import PLANNERS
from chargectl.controller.policy.fill import Fill
from chargectl.sim.layouts import random_testbed
from chargectl.sim.world import make_world

Axis = Literal["chargers", "sensors", "capacity"]

# The paper prints no axis ranges in its text, so these are ours, around its default setting.
FIGURE_5: dict[Axis, Sequence[float]] = {
    "chargers": (6, 8, 10, 12, 14),
    "sensors": (30, 40, 50, 60, 70),
    "capacity": (2, 3, 4, 5, 6),
}


@dataclass(frozen=True)
class Trial:
    vary: Axis
    value: float
    planner: str
    seed: int
    budget_s: float
    max_periods: int
    model: str = "learned"
    world: str | None = None  # with none, a plan on the model is taken at its word
    imperfections: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    result: Literal["finished", "unfinished", "refused"]
    periods: int | None = None
    radiated_j: float | None = None
    planning_s: float | None = None


@dataclass(frozen=True)
class Point:
    """The mean is over the finished runs alone."""

    vary: Axis
    value: float
    planner: str
    finished: int
    unfinished: int
    refused: int
    mean_periods: float | None
    ci95: float | None


def run_trial(trial: Trial) -> Outcome:
    sizes = {"chargers": 12, "sensors": 50, "capacity": 4.0, trial.vary: trial.value}
    testbed = random_testbed(trial.seed, int(sizes["chargers"]), int(sizes["sensors"]), sizes["capacity"])
    control = testbed.control.model_copy(update={"planner": trial.planner, "plan_budget_s": trial.budget_s})
    radio = testbed.radio.model_copy(update={"model": trial.model})
    testbed = testbed.model_copy(update={"control": control, "radio": radio})
    PLANNERS.load(trial.planner)  # importing it is no part of its budget
    if trial.world:
        return _simulated(testbed, trial, trial.world)
    try:
        plan = plan_fill(testbed, np.zeros(len(testbed.sensors)), None, trial.max_periods, trial.seed)
    except InputError:
        return Outcome(trial, "refused")
    if plan.unfilled:
        return Outcome(trial, "unfinished", planning_s=plan.planning_s)
    return Outcome(trial, "finished", len(plan.schedule), plan.radiated_j, plan.planning_s)


def _simulated(testbed: Testbed, trial: Trial, world: str) -> Outcome:
    """From the readings alone, as the daemon would."""
    truth = make_world(testbed, world, trial.seed, list(trial.imperfections))
    try:
        policy = Fill(testbed, trial.seed)
    except InputError:
        return Outcome(trial, "refused")
    result = Simulation(policy, truth, trial.seed).round(trial.max_periods)
    if not result.complete:
        return Outcome(trial, "unfinished")
    return Outcome(trial, "finished", len(result.periods), result.radiated_j)


def summarise(outcomes: Sequence[Outcome]) -> list[Point]:
    points = []
    for key, group in groupby(outcomes, lambda o: (o.trial.vary, o.trial.value, o.trial.planner)):
        runs = list(group)
        periods = [run.periods for run in runs if run.periods is not None]
        counts = [
            sum(run.result == result for run in runs) for result in ("finished", "unfinished", "refused")
        ]
        mean = mean_of(periods)
        points.append(Point(*key, counts[0], counts[1], counts[2], mean.value, mean.ci95))
    return points
