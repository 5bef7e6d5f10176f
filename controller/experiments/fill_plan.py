"""A whole schedule from a given start, and what can be said of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.planners.draining import EnergyTrajectory, plan_draining
from chargectl.controller.planners.phase_steps import StepChoices, alternatives_of, duty_of, narrowed_schedule
from chargectl.controller.planners.problem import MAX_PERIODS, Deadline, Problem, Schedule, abilities_of, pose
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.planners.search.reach import why_unfilled
from chargectl.controller.planners.time_limits import pace
from chargectl.controller.report.evidence import why_unfillable
from chargectl.model import build
from chargectl.model.arrays import Drives, Floats, Ints
from chargectl.model.net_energy import Net, gross_of, net_of
from chargectl.model.phase_steps import drives

_PLANNERS_SHARE = 0.95  # of the budget; the rest is for checking its schedule


@dataclass(frozen=True)
class FillPlan:
    testbed: Testbed
    knowledge: Knowledge
    start_j: Floats
    schedule: Schedule
    trajectory: EnergyTrajectory
    unfilled: dict[int, str]
    planning_s: float

    @property
    def radiated_j(self) -> float:
        eirp_w = build.eirps(self.testbed)
        return (
            float(sum(run.periods * run.on @ eirp_w for run in self.schedule.runs))
            * self.testbed.control.charging_s
        )

    @property
    def steps(self) -> Ints:
        """Runs x N: each charger's phase step."""
        steps = self.schedule.steps
        return (
            np.zeros((len(self.schedule.runs), len(self.testbed.chargers)), int) if steps is None else steps
        )

    @property
    def drives(self) -> Drives:
        """Runs x N: what multiplies each charger's gains."""
        sets = np.array([run.on for run in self.schedule.runs], bool).reshape(self.steps.shape)
        return drives(sets, self.schedule.steps, build.step_counts(self.testbed))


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
    plan = FillPlan(testbed, knowledge, problem.stored, schedule, trajectory, {}, 0.0)
    short = np.flatnonzero(np.isinf(plan.trajectory.full_after)).tolist()
    alone = problem.model.alone() if short else np.zeros(0)
    unfilled = {s: why_unfillable(why_unfilled(problem, s, alone), control.period_s) for s in short}
    return replace(plan, unfilled=unfilled, planning_s=clock() - started)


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
