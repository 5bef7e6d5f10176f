"""A plan for the goal `sustain`: whether the bench can keep its sensors alive, as text and as JSON."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.fill_plan import knowledge_for_plan, pose_known
from chargectl.controller.experiments.forecast import Forecast, forecast
from chargectl.controller.experiments.off_hours import gap_costs
from chargectl.controller.experiments.results import Plan, Row
from chargectl.controller.planners.gaps import MARGIN
from chargectl.controller.planners.phase_steps import StepChoices, narrowed
from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.sustain.assessment import Assessment, Options
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.planners.sustain.rehearsal import (
    Obstacle,
    lives,
    obstacle_of,
    rehearse,
)
from chargectl.controller.report.evidence import why_short
from chargectl.controller.report.set_names import SetNames, as_cells, set_in_words, step_legend
from chargectl.controller.report.words import counted, duration, energy, left_to_json, power, some, table
from chargectl.model import build
from chargectl.model.arrays import Floats

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

_MOST_ROWS = 30
_DAY_S = 86400
_MAIN_BUDGET_SHARE = 0.6  # the rest is for solving it again without each limit
_LEAST_LOAD_SHARE = 0.005  # a sensor or a limit that accounts for less of the load is not named
_AMPLE_STORES = 64  # stores this many times as large stand for stores that never overflow
_ROUNDING = 1e-6
_LEAST_WASTE = 1.05  # the controller radiates at least this many times the linear program's least


@dataclass(kw_only=True, repr=False, eq=False)
class SustainPlan(Plan):
    """It is `complete` if the bench can keep every sensor alive."""

    problem: Problem
    outlook: Outlook
    loads_without: dict[str, float]  # for each limit that holds the bench back, the load if it were lifted
    obstacle: Obstacle | None  # why sensors go down, if the stores or the limits on time are the cause
    rehearsed_w: float  # what the planner radiated in a rehearsal; NaN if it failed
    forecast: Forecast | None = None

    def with_forecast(self) -> Self:
        if not self.problem.consumption.any():
            return self
        least_w = self.radiated_w
        waste = max(float(np.nan_to_num(self.rehearsed_w / least_w)) if least_w else 1.0, _LEAST_WASTE)
        problem = replace(
            pose_known(self.testbed, self.knowledge, self.problem.stored),
            goal="sustain",
            seed=self.problem.seed,
        )
        # A store should outlast a charger's rest, and the two periods that it takes to notice and to act.
        wait = 2 + self.testbed.limits.min_dwell_s / self.testbed.control.period_s
        is_doomed = self.obstacle and self.obstacle.cause != "gap"
        least_life: float | Floats = math.inf if is_doomed else min(wait, lives(problem).min())
        if gaps := self.gaps:
            problem = replace(problem, consumption=problem.consumption / gaps.open_share)
            waste = waste * float(gaps.open_share.mean())
            least_life = np.maximum(least_life, lives(problem) * gaps.need_j / gaps.usable_j / MARGIN)
        return replace(self, forecast=forecast(self.testbed, self.knowledge, problem, waste, least_life))

    @property
    def radiated_w(self) -> float:
        return float(self.shares @ build.radiated_w(self.testbed, self.sets))

    @property
    def rows(self) -> list[Row]:
        return list(map(as_cells, self.to_dict()["mix"]))

    @property
    def limiting(self) -> list[int]:
        """The sensors that set the load, the most demanding first."""
        shares = self.outlook.limiting
        return [
            int(sensor) for sensor in np.argsort(-shares, kind="stable") if shares[sensor] > _LEAST_LOAD_SHARE
        ]

    @property
    def down_after_s(self) -> dict[int, float]:
        """How long each sensor that is given up will last, the soonest down first."""
        problem, period_s = self.problem, self.testbed.control.period_s
        left = np.maximum(problem.stored - problem.floor, 0)
        loss = problem.consumption - self.outlook.harvest_j
        times = {s: float(left[s] / loss[s]) * period_s for s in self.outlook.given_up if loss[s] > 0}
        return dict(sorted(times.items(), key=lambda entry: entry[1]))

    def _document(self) -> dict[str, Any]:
        return _sustain_document(self)

    def _lines(self) -> Iterator[str]:
        return _sustain_lines(self)

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.sustain import draw_sustain_plan

        return draw_sustain_plan(self, self.outlook, self.radiated_w)


def plan_sustain(
    testbed: Testbed,
    start_j: Floats,
    learned: Knowledge | None = None,
    *,
    seed: int = 0,
    with_steps: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> SustainPlan:
    """`start_j` matters only for when a sensor that is given up goes down."""
    started, deadline = clock(), Deadline.after(testbed.control.budget_s, clock)
    knowledge = knowledge_for_plan(testbed, learned)
    problem = replace(pose_known(testbed, knowledge, start_j), goal="sustain", seed=seed)
    if with_steps:
        problem = StepChoices(testbed).widened(problem)
    outlook = Assessment(problem, Options()).finish(deadline.share(_MAIN_BUDGET_SHARE))
    weekly, gaps, mean = problem, gap_costs(testbed, knowledge.model), outlook
    if gaps and testbed.limits.off_hours:  # All that a sensor uses must be given to it in the open hours.
        weekly = replace(problem, consumption=problem.consumption / gaps.open_share)
        outlook = Assessment(weekly, Options(known_sets=outlook.sets)).finish(deadline.share(1 / 2))
    lifted, loads_without = _without_each_limit(weekly, outlook), {}
    if outlook.load > mean.load * (1 + _LEAST_LOAD_SHARE):
        loads_without["the off hours"] = mean.load
    if gaps and weekly is not problem:  # The mix is of all periods, open or not.
        share = gaps.open_share
        outlook = replace(outlook, shares=outlook.shares * share.mean(), harvest_j=outlook.harvest_j * share)
    for number, (name, freer) in enumerate(lifted.items()):
        options = Options(most_load=np.inf, known_sets=outlook.sets)
        load = Assessment(freer, options).finish(deadline.share(1 / (len(lifted) - number))).load
        if load < outlook.load * (1 - _LEAST_LOAD_SHARE):
            loads_without[name] = load
    sets, steps = narrowed(outlook.sets, problem)
    used = sets.any(axis=1)
    obstacle, rehearsed_w = None, np.nan
    if _never_on(testbed) and problem.consumption.any():
        obstacle = Obstacle(sensors=list(outlook.given_up), cause="max_on_s", factor=None)
    elif outlook.load > 1 + _ROUNDING:
        obstacle = _overflow(weekly, outlook, deadline)
    elif problem.consumption.any():
        down, rehearsed_w = rehearse(testbed, problem, mean)
        obstacle = obstacle_of(testbed, problem, mean, down) if len(down) else None
        if gaps and gaps.short and not obstacle:
            obstacle = Obstacle(sensors=gaps.short, cause="gap", factor=None)
    return SustainPlan(
        complete=bool(outlook.load <= 1 + _ROUNDING and not obstacle),
        obstacle=obstacle,
        rehearsed_w=rehearsed_w,
        sets=sets[used],
        set_steps=np.zeros(sets[used].shape, int) if steps is None else steps[used],
        shares=outlook.shares[used],
        testbed=testbed,
        knowledge=knowledge,
        problem=problem,
        outlook=outlook,
        loads_without=loads_without,
        planning_s=clock() - started,
    )


def _never_on(testbed: Testbed) -> bool:
    return (testbed.limits.max_on_s or math.inf) < testbed.control.charging_s


def _overflow(problem: Problem, outlook: Outlook, deadline: Deadline) -> Obstacle | None:
    """A store takes no more than it holds in one period, and that alone can put the load over 1."""
    usable = problem.capacity - problem.floor
    if math.isinf(outlook.load) or not (problem.model.ceiling() > usable).any():
        return None
    roomy = replace(problem, capacity=problem.floor + _AMPLE_STORES * usable)
    if Assessment(roomy, Options(most_load=np.inf, known_sets=outlook.sets)).finish(deadline).load > 1:
        return None
    sensors = np.flatnonzero(outlook.limiting > _LEAST_LOAD_SHARE).tolist()
    return Obstacle(sensors=sensors, cause="store", factor=None)


def _without_each_limit(problem: Problem, outlook: Outlook) -> dict[str, Problem]:
    limits, lifted = problem.limits, {}
    for number in limits.binding:
        room = np.where(np.arange(len(limits.room)) == number, np.inf, limits.room)
        lifted[limits.names[number]] = replace(problem, limits=replace(limits, room=room))
    if outlook.resting_matters:
        lifted["the rests of max_on_s and min_dwell_s"] = replace(problem, duty=1.0)
    return lifted


def _sustain_document(plan: SustainPlan) -> dict[str, Any]:
    testbed, outlook, period_s = plan.testbed, plan.outlook, plan.testbed.control.period_s
    sensors, down_after_s = testbed.sensor_ids, plan.down_after_s
    return {
        "goal": "sustain",
        "model": plan.model,
        "sustainable": plan.complete,
        "load": _finite(outlook.load),
        "forecast": plan.forecast and plan.forecast.document(),
        "obstacle": plan.obstacle
        and {
            "cause": plan.obstacle.cause,
            "sensors": [sensors[sensor] for sensor in plan.obstacle.sensors],
            "reason": why_obstructed(plan, plan.obstacle),
        },
        "proven": outlook.proven and not plan.knowledge.model.estimated,
        "radiated_w": plan.radiated_w,
        "radiated_j_per_day": plan.radiated_w * _DAY_S,
        "mix": [period | {"share": share} for period, share in _mix(plan)],
        "limiting": [sensors[sensor] for sensor in plan.limiting],
        "limits": [
            {"name": name, "load_without": _finite(load)} for name, load in plan.loads_without.items()
        ],
        "sensors": [
            {
                "id": name,
                "consumption_uw": float(plan.problem.consumption[n]) / period_s * 1e6,
                "harvest_uw": float(outlook.harvest_j[n]) / period_s * 1e6,
                "down_after_s": down_after_s.get(n),
            }
            for n, name in enumerate(sensors)
        ],
        "given_up": [sensors[sensor] for sensor in down_after_s | outlook.given_up],
        "reasons": {
            sensors[s]: f"{sensors[s]} {why_short(short, period_s)}" for s, short in outlook.given_up.items()
        },
        "planning_s": round(plan.planning_s, 4),
    }


def _sustain_lines(plan: SustainPlan) -> Iterator[str]:
    testbed, outlook, sensors = plan.testbed, plan.outlook, plan.testbed.sensor_ids
    if plan.forecast:
        yield from [plan.forecast.sentence(), ""]
    yield from plan.heading("Goal: sustain")
    if not plan.problem.consumption.any():
        yield "No sensor is known to use anything, so nothing need be radiated. Give them a consumption_uw."
        return
    mix = _mix(plan)
    rows = [(_percent(share), set_in_words(period)) for period, share in mix[:_MOST_ROWS]]
    if (idle := 1 - sum(share for _, share in mix)) >= 0.0005:
        rows.append((f"{idle:.1%}", "none"))
    yield from ["", *table(("Periods", "Chargers on"), rows), *left_to_json(len(mix), _MOST_ROWS, "sets")]
    yield from step_legend([period for period, _ in mix[:_MOST_ROWS]], testbed)
    yield from ["", *table(("Sensor", "Uses", "Harvests", "Note"), _sensor_rows(plan))]
    yield from left_to_json(len(sensors), _MOST_ROWS, "sensors")
    yield ""
    yield _verdict(plan)
    whom = f" for the other {len(sensors) - len(outlook.given_up)}" * bool(outlook.given_up)
    daily = energy(plan.radiated_w * _DAY_S)
    yield f"The least radiation{whom}: {power(plan.radiated_w)} on average (EIRP), {daily} a day."
    if plan.set_steps.any():
        yield "These figures need a planner that chooses phase steps, such as refined."
    yield f"The load is set by {some([sensors[sensor] for sensor in plan.limiting])}."
    for name, load in plan.loads_without.items():
        yield f"Without {name}, the load would be {load:.2f}."
    for sensor, shortfall in list(outlook.given_up.items())[:_MOST_ROWS]:
        yield f"Given up: {sensors[sensor]} {why_short(shortfall, testbed.control.period_s)}."
    for sensor, seconds in list(plan.down_after_s.items())[:1]:
        when = f"after about {duration(seconds)}" if seconds else "since it is down already"
        yield f"{sensors[sensor]} goes down first, {when}."


def _verdict(plan: SustainPlan) -> str:
    outlook = plan.outlook
    load = f"{outlook.load:.2f}" if outlook.proven else f"at most {outlook.load:.2f}"
    if plan.complete:
        return f"Sustainable on this model: the load is {load}, where 1 is all that the bench can carry."
    if plan.obstacle:
        also = f"the load is {load}, and " if math.isfinite(outlook.load) else ""
        return f"NOT SUSTAINABLE: {also}{why_obstructed(plan, plan.obstacle)}"
    lost = counted(len(outlook.given_up), "sensor")
    if outlook.load == math.inf:
        return f"NOT SUSTAINABLE: some sensor gets nothing, and {lost} must be given up."
    if outlook.proven:
        return f"NOT SUSTAINABLE: the load is {load}, and the bench can carry 1, so it gives up {lost}."
    return f"PERHAPS NOT SUSTAINABLE: the load is {load}. A longer --budget may find a better mix."


def why_obstructed(plan: SustainPlan, obstacle: Obstacle) -> str:
    """The cause, and then a sentence with the cure."""
    testbed, problem, factor = plan.testbed, plan.problem, obstacle.factor
    limits, period_s = testbed.limits, testbed.control.period_s
    if _never_on(testbed):
        return "max_on_s is shorter than a period, so no charger may come on. Raise it, or lower period_s."
    lasts_s = lives(problem)[obstacle.sensors] * period_s
    sensor = testbed.sensor_ids[obstacle.sensors[lasts_s.argmin()]]
    start = f"{sensor} goes down, because its store lasts only {duration(lasts_s.min())}"
    if obstacle.cause == "gap":
        return f"{start}, which leaves nothing to spare in its longest gap. Use larger stores."
    if obstacle.cause == "min_dwell_s":
        cure = f"Lower min_dwell_s to {limits.min_dwell_s // factor:g}" if factor else "Remove min_dwell_s"
        return (
            f"{start} and min_dwell_s keeps a charger off for {duration(limits.min_dwell_s)}. {cure}, or "
            "use larger stores."
        )
    if obstacle.cause == "max_on_s":
        return f"{start} and max_on_s makes its chargers rest. Remove max_on_s, or use larger stores."
    stores = f"Use stores {factor} times as large" if factor else "Use larger stores"
    shorter = (
        f"lower period_s to {period_s / factor:g}"
        if factor and not limits.min_dwell_s
        else "a shorter period_s"
    )
    return (
        f"{start}, which is too short to wait for its turn in periods of {period_s:g} s. {stores}, or "
        f"{shorter}."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _mix(plan: SustainPlan) -> list[tuple[dict[str, Any], float]]:
    names, rows = SetNames(plan.testbed), np.argsort(-plan.shares, kind="stable")
    return [(names.period(plan.sets[row], plan.set_steps[row]), float(plan.shares[row])) for row in rows]


def _sensor_rows(plan: SustainPlan) -> Iterator[tuple[str, ...]]:
    """The most demanding first."""
    uses = plan.problem.consumption
    harvest = plan.outlook.harvest_j
    period_s = plan.testbed.control.period_s
    notes = dict.fromkeys(plan.limiting, "sets the load") | dict.fromkeys(plan.outlook.given_up, "given up")
    notes |= {s: f"given up: down after {duration(seconds)}" for s, seconds in plan.down_after_s.items()}
    margin = np.divide(harvest, uses, out=np.full_like(uses, np.inf), where=uses > 0).round(3)
    for sensor in np.lexsort((-plan.outlook.limiting, margin))[:_MOST_ROWS].tolist():
        name = plan.testbed.sensors[sensor].id
        yield name, power(uses[sensor] / period_s), power(harvest[sensor] / period_s), notes.get(sensor, "")


def _finite(load: float) -> float | None:
    return float(load) if math.isfinite(load) else None
