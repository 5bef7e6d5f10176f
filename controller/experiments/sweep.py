"""Planners against each other over seeded layouts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, cast

from chargectl.config.errors import InputError
from chargectl.controller.experiments.fill_plan import FillPlan
from chargectl.controller.experiments.intervals import mean_of
from chargectl.controller.experiments.plan import plan
from chargectl.controller.experiments.simulate import simulate
from chargectl.controller.planners.registry import planner_class
from chargectl.model import build
from chargectl.sim.layouts import random_testbed

Axis = Literal["chargers", "sensors", "capacity"]

# The paper prints no axis ranges in its text, so these are ours, around its default setting.
FIGURE_5: dict[Axis, Sequence[float]] = {
    "chargers": (6, 8, 10, 12, 14),
    "sensors": (30, 40, 50, 60, 70),
    "capacity": (2, 3, 4, 5, 6),
}


@dataclass(frozen=True)
class SweepTrial:
    vary: Axis
    value: float
    planner: str
    seed: int
    budget_s: float
    max_periods: int
    model: str = "learned"
    world: str | None = None  # with none, the plan on the model is counted and nothing is simulated
    imperfections: tuple[str, ...] = ()


@dataclass(frozen=True)
class TrialOutcome:
    trial: SweepTrial
    result: Literal["finished", "unfinished", "refused"]
    periods: int | None = None
    radiated_j: float | None = None
    planning_s: float | None = None


@dataclass(frozen=True)
class SweepPoint:
    """One planner's results at one value of what is varied. The mean is over the finished runs alone."""

    vary: Axis
    value: float
    planner: str
    finished: int
    unfinished: int
    refused: int
    mean_periods: float | None
    ci95: float | None


def run_trial(trial: SweepTrial) -> TrialOutcome:
    sizes = {"chargers": 12, "sensors": 50, "capacity": 4.0, trial.vary: trial.value}
    testbed = random_testbed(trial.seed, int(sizes["chargers"]), int(sizes["sensors"]), sizes["capacity"])
    try:  # this also imports the planner, which is no part of its budget
        planner_class(trial.planner, build.fixed_model(testbed, "additive"))
    except InputError:
        return TrialOutcome(trial, "refused")
    options: dict[str, Any] = {
        key: getattr(trial, key) for key in ("model", "budget_s", "max_periods", "seed")
    }
    if trial.world:
        options |= {"world": trial.world, "imperfections": trial.imperfections}
        run = simulate(testbed, trial.planner, **options)
        if not run.complete:
            return TrialOutcome(trial, "unfinished")
        return TrialOutcome(trial, "finished", len(run.periods), run.radiated_j)
    made = cast(FillPlan, plan(testbed, trial.planner, **options))
    if not made.complete:
        return TrialOutcome(trial, "unfinished", planning_s=made.planning_s)
    return TrialOutcome(trial, "finished", len(made.schedule), made.radiated_j, made.planning_s)


def summarise(outcomes: Sequence[TrialOutcome]) -> list[SweepPoint]:
    points = []
    for key, group in groupby(outcomes, lambda o: (o.trial.vary, o.trial.value, o.trial.planner)):
        runs = list(group)
        periods = [run.periods for run in runs if run.periods is not None]
        counts = Counter(run.result for run in runs)
        tally = counts["finished"], counts["unfinished"], counts["refused"]
        points.append(SweepPoint(*key, *tally, *mean_of(periods)))
    return points
