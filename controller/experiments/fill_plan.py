"""A whole schedule from a given start, and what can be said of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.results import Plan, Row, period_rows
from chargectl.controller.experiments.text.fill_plan import plan_document, plan_lines
from chargectl.controller.planners.draining import EnergyTrajectory, plan_draining
from chargectl.controller.planners.phase_steps import StepChoices, alternatives_of, duty_of, narrowed_schedule
from chargectl.controller.planners.problem import MAX_PERIODS, Deadline, Problem, Schedule, abilities_of, pose
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.planners.search.reach import why_unfilled
from chargectl.controller.planners.time_limits import pace
from chargectl.controller.report.evidence import why_unfillable
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.net_energy import Net, gross_of, net_of

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

_PLANNERS_SHARE = 0.95  # of the budget; the rest is for checking its schedule


@dataclass(kw_only=True, repr=False, eq=False)
class FillPlan(Plan):
    """It has a set for each run of its `schedule`."""

    schedule: Schedule
    trajectory: EnergyTrajectory
    unfilled: dict[int, str]  # the sensors that it leaves short, each with the reason

    @property
    def radiated_j(self) -> float:
        return float(self._counts @ build.radiated_j(self.testbed, self.sets))

    @property
    def periods(self) -> Bools:
        return np.repeat(self.sets, self._counts, axis=0)

    @property
    def phase_step(self) -> Ints:
        return np.repeat(self.set_steps, self._counts, axis=0)

    @property
    def levels(self) -> Floats:
        return self.trajectory.at(np.arange(len(self.schedule) + 1.0)) / build.capacities(self.testbed)

    @property
    def rows(self) -> list[Row]:
        return period_rows(self.testbed, self.periods, self.phase_step)

    @property
    def _counts(self) -> Ints:
        return np.array([run.periods for run in self.schedule.runs], int)

    def _document(self) -> dict[str, Any]:
        return plan_document(self)

    def _lines(self) -> list[str]:
        return list(plan_lines(self))

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_plan

        return draw_plan(self)


def plan_fill(
    testbed: Testbed,
    start_j: Floats,
    learned: Knowledge | None = None,
    max_periods: int = MAX_PERIODS,
    seed: int = 0,
    clock: Callable[[], float] = time.perf_counter,
    make: MakePlanner = make_planner,
) -> FillPlan:
    started, control = clock(), testbed.control
    deadline = Deadline.after(_PLANNERS_SHARE * control.budget_s, clock)
    knowledge = knowledge_for_plan(testbed, learned)
    problem = replace(pose_known(testbed, knowledge, start_j), seed=seed, max_periods=max_periods)
    problem = replace(problem, model=net_of(knowledge.model, problem.consumption))
    stepping = StepChoices(testbed)
    planner = make(control.planner, knowledge.model)
    if abilities_of(planner).chooses_steps:
        problem = stepping.widened(problem)

    def plan_after(problem: Problem, deadline: Deadline, before: Schedule) -> Schedule:
        return _within_limits(planner.plan(problem, deadline), problem, testbed, before)

    if not len(problem.asking):
        schedule = Schedule(lower_bound=0)
    elif isinstance(problem.model, Net):
        schedule = plan_draining(problem, problem.model, plan_after, deadline)
    else:
        schedule = plan_after(problem, deadline, Schedule())
    if (schedule.lower_bound or 0) > len(schedule):  # it was cut short, so the bound is of another schedule
        schedule.lower_bound = None
    if len(schedule) and stepping.matter_to(knowledge.model) and not alternatives_of(problem):
        schedule.lower_bound = None  # it holds only while every step is 0
        schedule.notes.append(
            f"{control.planner} leaves every phase step at 0. The planner refined uses them."
        )
    trajectory = EnergyTrajectory.of(
        schedule,
        gross_of(problem.model),
        start=problem.stored,
        uses=problem.consumption,
        capacity=problem.capacity,
    )
    schedule = narrowed_schedule(schedule, problem)
    short = np.flatnonzero(np.isinf(trajectory.full_after)).tolist()
    alone = problem.model.alone() if short else np.zeros(0)
    unfilled = {s: why_unfillable(why_unfilled(problem, s, alone), control.period_s) for s in short}
    sets = np.array([run.on for run in schedule.runs], bool).reshape(-1, len(testbed.chargers))
    return FillPlan(
        testbed=testbed,
        knowledge=knowledge,
        complete=not unfilled,
        sets=sets,
        set_steps=np.zeros(sets.shape, int) if schedule.steps is None else schedule.steps,
        shares=np.array([run.periods for run in schedule.runs]) / max(len(schedule), 1),
        schedule=schedule,
        trajectory=trajectory,
        unfilled=unfilled,
        planning_s=clock() - started,
    )


def pose_known(testbed: Testbed, knowledge: Knowledge, start_j: Floats) -> Problem:
    """From these stored energies, and without the chargers that are known to be dead."""
    problem = pose(testbed, knowledge.model)
    stored = np.minimum(start_j, problem.capacity)
    dead = np.isin(np.arange(len(problem.on)), list(knowledge.dead))
    return replace(
        problem, missing=problem.capacity - stored, stored=stored, limits=problem.limits.without(dead)
    )


def _within_limits(proposed: Schedule, problem: Problem, testbed: Testbed, before: Schedule) -> Schedule:
    control, count = testbed.control, len(problem.on)
    proposed.runs = [run._replace(on=problem.limits.trim(run.on, np.zeros(count))) for run in proposed.runs]
    duty, period = duty_of(testbed, problem), -len(before)
    for on, periods in before.runs:
        duty.switch(period * control.period_s, on)
        period += periods
        if control.quiet_s:
            duty.switch(period * control.period_s - control.quiet_s, np.zeros_like(on))
    return pace(proposed, problem, duty, control.period_s, control.charging_s)


def knowledge_for_plan(testbed: Testbed, learned: Knowledge | None) -> Knowledge:
    """With nothing learned yet, the model `learned` is the paper's Eq. 2."""
    name = testbed.radio.model
    if name == "learned" and learned and learned.observations:
        return learned
    return Knowledge.fixed(testbed, "coherent" if name == "learned" else name)
