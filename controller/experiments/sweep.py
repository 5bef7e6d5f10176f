"""Planners against each other over seeded layouts, on all cores."""

import math
import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from chargectl.config.errors import InputError
from chargectl.controller.experiments.plan import make_plan
from chargectl.controller.planners.registry import PLANNERS
from chargectl.sim.layouts import random_testbed

Axis = Literal["chargers", "sensors", "capacity"]

# The paper prints no axis ranges in its text, so these are ours, around its default setting.
FIGURE_5: dict[Axis, Sequence[float]] = {
    "chargers": (6, 8, 10, 12, 14),
    "sensors": (30, 40, 50, 60, 70),
    "capacity": (2, 3, 4, 5, 6),
}
_T95 = (12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26)  # Student's t, by degrees of freedom


@dataclass(frozen=True)
class Trial:
    vary: Axis
    value: float
    planner: str
    seed: int
    budget_s: float
    max_periods: int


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
    PLANNERS.load(trial.planner)  # importing it is no part of its budget
    try:
        start_j = np.zeros(len(testbed.sensors))
        plan = make_plan(
            testbed.model_copy(update={"control": control}), start_j, None, trial.max_periods, trial.seed
        )
    except InputError:
        return Outcome(trial, "refused")
    if plan.unfilled:
        return Outcome(trial, "unfinished", planning_s=plan.planning_s)
    return Outcome(trial, "finished", len(plan.schedule), plan.radiated_j, plan.planning_s)


def run_trials(trials: Sequence[Trial], jobs: int) -> Iterator[Outcome]:
    """In the trials' own order."""
    with multiprocessing.get_context("spawn").Pool(
        jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        yield from pool.imap(run_trial, trials)


def summarise(outcomes: Sequence[Outcome]) -> list[Point]:
    points = []
    for key, group in groupby(outcomes, lambda o: (o.trial.vary, o.trial.value, o.trial.planner)):
        runs = list(group)
        periods = [run.periods for run in runs if run.periods is not None]
        counts = [
            sum(run.result == result for run in runs) for result in ("finished", "unfinished", "refused")
        ]
        mean = float(np.mean(periods)) if periods else None
        points.append(Point(*key, counts[0], counts[1], counts[2], mean, _interval(periods)))
    return points


def _interval(values: Sequence[int]) -> float | None:
    if (freedom := len(values) - 1) < 1:
        return None
    t = _T95[freedom - 1] if freedom <= len(_T95) else 1.96 + 2.37 / freedom + 3.1 / freedom**2
    return t * float(np.std(values, ddof=1)) / math.sqrt(len(values))
