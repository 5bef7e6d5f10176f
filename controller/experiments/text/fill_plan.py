"""A plan as text and as JSON."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.controller.experiments.results import Plan
from chargectl.controller.report.evidence import why_dead
from chargectl.controller.report.set_names import SetNames, set_in_words, step_legend
from chargectl.controller.report.words import counted, duration, energy, left_to_json, some, table

if TYPE_CHECKING:
    from chargectl.controller.experiments.fill_plan import FillPlan

_MOST_ROWS = 200
_SLOWEST = 3


def plan_document(plan: "FillPlan") -> dict[str, Any]:
    testbed, schedule, model = plan.testbed, plan.schedule, plan.knowledge.model
    sensors = testbed.sensor_ids
    return {
        "goal": "fill",
        "planner": testbed.control.planner,
        "model": model.name,
        "periods": [
            period
            for run, each in zip(schedule.runs, _sets(plan), strict=True)
            for period in [each] * run.periods
        ],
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


def plan_lines(plan: "FillPlan") -> Iterator[str]:
    testbed, schedule, period_s = plan.testbed, plan.schedule, plan.testbed.control.period_s
    sets, sensors = _sets(plan)[:_MOST_ROWS], testbed.sensor_ids
    yield from heading(plan, f"Planner: {short_name(testbed.control.planner)}")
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
    yield from schedule.notes
    if any(sensor.consumption_uw for sensor in testbed.sensors):
        yield "This allows for consumption, and fills each sensor once. --goal sustain keeps them alive."
    yield (
        f"Total time: {duration(len(schedule) * period_s)}. Energy radiated: "
        f"{energy(plan.radiated_j)} (EIRP)."
    )
    filled = [s for s in np.argsort(-full_after, kind="stable") if 0 < full_after[s] < np.inf]
    if slowest := filled[:_SLOWEST]:
        yield "Slowest sensors: " + ", ".join(
            f"{sensors[s]} (full in period {np.ceil(full_after[s]):.0f})" for s in slowest
        )
    for reason in dict.fromkeys(plan.unfilled.values()):
        names = [sensors[sensor] for sensor, why in plan.unfilled.items() if why == reason]
        yield f"Cannot be filled: {some(names, 1000)}: {reason}."


def _sets(plan: "FillPlan") -> list[dict[str, Any]]:
    names = SetNames(plan.testbed)
    return list(map(names.period, plan.sets, plan.set_steps))


def heading(plan: Plan, how: str) -> Iterator[str]:
    testbed = plan.testbed
    yield (
        f"{testbed.name}: {counted(len(testbed.chargers), 'charger')}, "
        f"{counted(len(testbed.sensors), 'sensor')}, periods of {testbed.control.period_s:g} s"
    )
    yield f"{how}, in {plan.planning_s:.2f} s. Model: {_model(plan)}"
    for dead, evidence in why_dead(testbed, plan.knowledge).items():
        yield f"{testbed.chargers[dead].id} is left out: {evidence}"


def _model(plan: Plan) -> str:
    name = plan.knowledge.model.name
    if plan.knowledge.observations:
        return f"learned, from {plan.knowledge.observations} observations"
    if name != "coherent":
        return name
    return "coherent (Eq. 2)" + (
        ", since nothing has been learned yet" if plan.testbed.radio.model == "learned" else ""
    )


def _headline(plan: "FillPlan") -> str:
    schedule, notes = plan.schedule, []
    if not len(schedule) and not plan.unfilled:
        return "0 periods: every sensor is full already"
    if schedule.wgp_periods is not None:
        notes.append(f"WGP alone: {schedule.wgp_periods}")
    if (schedule.lower_bound or 0) > 1:
        scope = " on the estimated model" if plan.knowledge.model.estimated else ""
        notes.append(
            "no schedule can beat "
            f"{schedule.lower_bound}{scope}{' for the sensors that it fills' * bool(plan.unfilled)}"
        )
    return counted(len(schedule), "period") + (f" ({'; '.join(notes)})" if notes else "")
