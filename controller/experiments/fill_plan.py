"""A plan for the goal `fill`: working out a whole schedule, and giving it as text and as JSON."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.results import Plan, Row, how_counted, period_rows, range_in_words
from chargectl.controller.planners.draining import EnergyTrajectory, plan_draining
from chargectl.controller.planners.phase_steps import StepChoices, alternatives_of, duty_of, narrowed_schedule
from chargectl.controller.planners.problem import MAX_PERIODS, Deadline, Problem, Schedule, abilities_of, pose
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.planners.search.reach import why_unfilled
from chargectl.controller.planners.time_limits import pace
from chargectl.controller.report.evidence import why_unfillable
from chargectl.controller.report.set_names import SetNames, set_in_words, step_legend
from chargectl.controller.report.words import counted, duration, energy, left_to_json, some, table
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.net_energy import Net, gross_of, net_of

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

_MOST_ROWS = 200
_SLOWEST_NAMED = 3
_PLANNERS_BUDGET_SHARE = 0.95  # the rest is for checking its schedule


@dataclass(kw_only=True, repr=False, eq=False)
class FillPlan(Plan):
    """Its `sets` has one row for each run of its `schedule`: a stretch of periods with the same set."""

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

    def _lines(self) -> Iterator[str]:
        return _plan_lines(self)

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_plan

        return draw_plan(self, self.trajectory, self.unfilled)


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
    deadline = Deadline.after(_PLANNERS_BUDGET_SHARE * control.budget_s, clock)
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
    """The planning problem from these stored energies, without the chargers that are known to be dead."""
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
    if testbed.radio.model == "learned" and learned and learned.observations:
        return learned
    return Knowledge.fixed(testbed, testbed.first_model)


def plan_document(plan: FillPlan) -> dict[str, Any]:
    testbed, schedule, model = plan.testbed, plan.schedule, plan.knowledge.model
    sensors, runs = testbed.sensor_ids, zip(schedule.runs, _sets(plan), strict=True)
    return {
        "goal": "fill",
        "planner": testbed.control.planner,
        "model": model.name,
        "periods": [each for run, each in runs for _ in range(run.periods)],
        "closed_loop": False,
        "complete": not plan.unfilled,
        "unreachable": [sensors[sensor] for sensor in plan.unfilled],
        "reasons": {sensors[sensor]: reason for sensor, reason in plan.unfilled.items()},
        "lower_bound": None if model.estimated else schedule.lower_bound,
        "estimated_lower_bound": schedule.lower_bound if model.estimated else None,
        "wgp_periods": schedule.wgp_periods,
        "wgp_in_budget": schedule.wgp_in_budget,
        "notes": schedule.notes,
        "total_s": len(schedule) * testbed.control.period_s,
        "radiated_j": plan.radiated_j,
        "planning_s": round(plan.planning_s, 4),
    }


def _plan_lines(plan: FillPlan) -> Iterator[str]:
    testbed, schedule, period_s = plan.testbed, plan.schedule, plan.testbed.control.period_s
    sets, sensors = _sets(plan)[:_MOST_ROWS], testbed.sensor_ids
    yield from plan.heading(f"Planner: {short_name(testbed.control.planner)}")
    full_after, ends = plan.trajectory.full_after, plan.trajectory.ends.astype(int).tolist()
    rows = [
        (
            f"{start + 1}-{end}" if end > start + 1 else end,
            duration(start * period_s),
            int((full_after <= end).sum()),
            set_in_words(period) or "none",
        )
        for period, start, end in zip(sets, ends, ends[1:], strict=False)
    ]
    if rows:
        yield from ["", *table(("Periods", "From", "Full", "Chargers on"), rows), *step_legend(sets, testbed)]
    yield from left_to_json(len(schedule.runs), _MOST_ROWS, "rows")
    yield ""
    yield _headline(plan)
    yield how_counted(testbed, closed_loop=False)
    yield from schedule.notes
    if any(sensor.consumption_uw for sensor in testbed.sensors):
        yield "This allows for consumption, and fills each sensor once. --goal sustain keeps them alive."
    total = duration(len(schedule) * period_s)
    yield f"Total time: {total}. Energy radiated: {energy(plan.radiated_j)} (EIRP)."
    filled = [s for s in np.argsort(-full_after, kind="stable") if 0 < full_after[s] < np.inf]
    if slowest := filled[:_SLOWEST_NAMED]:
        yield "Slowest sensors: " + ", ".join(
            f"{sensors[s]} (full in period {np.ceil(full_after[s]):.0f})" for s in slowest
        )
    for reason in dict.fromkeys(plan.unfilled.values()):
        names = [sensors[sensor] for sensor, why in plan.unfilled.items() if why == reason]
        yield f"Cannot be filled: {some(names, 1000)}: {reason}."
    if plan.unfilled and testbed.radio.range_m:
        yield f"{range_in_words(testbed.radio.range_m)}, since the file sets range_m."


def _sets(plan: FillPlan) -> list[dict[str, Any]]:
    names = SetNames(plan.testbed)
    return list(map(names.period, plan.sets, plan.set_steps))


def _headline(plan: FillPlan) -> str:
    schedule, notes = plan.schedule, []
    if not len(schedule) and not plan.unfilled:
        return "0 periods: every sensor is full already"
    if schedule.wgp_periods is not None:
        notes.append(f"WGP alone: {schedule.wgp_periods}")
    if (schedule.lower_bound or 0) > 1:
        scope = " on the estimated model" if plan.knowledge.model.estimated else ""
        whom = " for the sensors that it fills" if plan.unfilled else ""
        notes.append(f"no schedule can beat {schedule.lower_bound}{scope}{whom}")
    return counted(len(schedule), "period") + (f" ({'; '.join(notes)})" if notes else "")
