"""A whole schedule from a given start, and what can be said of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.messages import Knowledge
from chargectl.controller.planners.pacing import pace
from chargectl.controller.planners.posing import pose
from chargectl.controller.planners.problem import FULL_TOLERANCE, MAX_PERIODS, Deadline, Schedule
from chargectl.controller.planners.reach import why_unfilled
from chargectl.controller.planners.registry import make_planner
from chargectl.controller.storage.arrays import Arrays
from chargectl.model import build
from chargectl.model.arrays import Floats
from chargectl.model.duty import Duty

_PLANNERS_SHARE = 0.95  # of the budget; the rest is for checking its schedule


@dataclass(frozen=True)
class Plan:
    testbed: Testbed
    knowledge: Knowledge
    observations: int  # that the model has learned from
    start_j: Floats
    schedule: Schedule
    unfilled: dict[int, str]
    planning_s: float

    @property
    def radiated_j(self) -> float:
        eirp_w = build.eirps(self.testbed)
        return (
            float(sum(run.periods * run.on @ eirp_w for run in self.schedule.runs))
            * self.testbed.control.charging_s
        )

    def energies(self) -> tuple[Floats, Floats]:
        """The period at which each run ends, from 0, and what each sensor would then hold with no cap."""
        counts = np.array([0, *(run.periods for run in self.schedule.runs)], float)
        gains = np.vstack([self.start_j, self.schedule.gains(self.knowledge.model) * counts[1:, None]])
        return counts.cumsum(), gains.cumsum(axis=0)

    def full_after(self) -> Floats:
        """How many periods each sensor takes, with the fraction; infinite for one that is not filled."""
        ends, energy = self.energies()
        full = build.capacities(self.testbed) * (1 - FULL_TOLERANCE)
        periods = np.array([np.interp(level, energy[:, s], ends) for s, level in enumerate(full)])
        return np.where(energy[-1] >= full, periods - 1e-9, np.inf)


def make_plan(
    testbed: Testbed,
    start_j: Floats,
    learned: Arrays | None = None,
    max_periods: int = MAX_PERIODS,
    seed: int = 0,
    clock: Callable[[], float] = time.perf_counter,
) -> Plan:
    started, control, capacity = clock(), testbed.control, build.capacities(testbed)
    deadline = Deadline.after(_PLANNERS_SHARE * control.budget_s, clock)
    knowledge, observations = _knowledge(testbed, learned)
    nothing, start_j = np.zeros(len(testbed.chargers), bool), np.minimum(start_j, capacity)
    limits = build.set_limits(testbed).without(np.isin(np.arange(len(nothing)), list(knowledge.dead)))
    problem = replace(
        pose(testbed, knowledge.model),
        missing=capacity - start_j,
        stored=start_j,
        limits=limits,
        seed=seed,
        max_periods=max_periods,
    )
    planner = make_planner(control.planner, knowledge.model)
    proposed = planner.plan(problem, deadline) if len(problem.asking) else Schedule(lower_bound=0)
    proposed.runs = [run._replace(on=limits.trim(run.on, np.zeros(len(nothing)))) for run in proposed.runs]
    duty = Duty(len(nothing), testbed.limits.max_on_s, testbed.limits.min_dwell_s)
    schedule = pace(proposed, problem, duty, control.period_s, control.charging_s)
    if (schedule.lower_bound or 0) > len(schedule):  # it was cut short, so the bound is of another schedule
        schedule.lower_bound = None
    short = np.flatnonzero(problem.short(problem.missing - schedule.delivered(knowledge.model))).tolist()
    alone = knowledge.model.alone() if short else np.zeros(0)
    unfilled = {sensor: why_unfilled(problem, sensor, alone) for sensor in short}
    return Plan(testbed, knowledge, observations, start_j, schedule, unfilled, clock() - started)


def _knowledge(testbed: Testbed, learned: Arrays | None) -> tuple[Knowledge, int]:
    """With nothing learned, the model `learned` is Eq. 2."""
    name = testbed.radio.model
    if name == "learned" and learned:
        from chargectl.controller.policy.learning import Learning  # slow to import, and often not needed
        from chargectl.controller.storage.learned import restore_learned

        learning = Learning(testbed)
        restore_learned(learning, learned)
        if learning.learner and learning.learner.observations:
            return learning.knowledge, learning.learner.observations
    return Knowledge.fixed(testbed, "coherent" if name == "learned" else name), 0
