"""A plan for the goal `sustain` as text and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from chargectl.controller.experiments.plan_report import heading
from chargectl.controller.experiments.upkeep import Upkeep
from chargectl.controller.report.sets import SetNames, in_words, step_legend
from chargectl.controller.report.shortfalls import why_short
from chargectl.controller.report.words import counted, duration, energy, left_to_json, power, some, table

_MOST_ROWS = 30
_DAY_S = 86400


def upkeep_document(upkeep: Upkeep) -> dict[str, Any]:
    testbed, outlook, period_s = upkeep.testbed, upkeep.outlook, upkeep.testbed.control.period_s
    sensors, down_after_s = testbed.sensor_ids, upkeep.down_after_s
    return {
        "goal": "sustain",
        "model": upkeep.knowledge.model.name,
        "sustainable": upkeep.sustainable,
        "load": _finite(outlook.load),
        "proven": outlook.proven and not upkeep.knowledge.model.estimated,
        "radiated_w": upkeep.radiated_w,
        "radiated_j_per_day": upkeep.radiated_w * _DAY_S,
        "mix": [period | {"share": share} for period, share in _mix(upkeep)],
        "limiting": [sensors[sensor] for sensor in upkeep.limiting],
        "limits": [
            {"name": name, "load_without": _finite(load)} for name, load in upkeep.loads_without.items()
        ],
        "sensors": [
            {
                "id": name,
                "consumption_uw": float(upkeep.problem.consumption[n]) / period_s * 1e6,
                "harvest_uw": float(outlook.harvest_j[n]) / period_s * 1e6,
                "down_after_s": down_after_s.get(n),
            }
            for n, name in enumerate(sensors)
        ],
        "given_up": [sensors[sensor] for sensor in down_after_s | outlook.given_up],
        "reasons": {
            sensors[s]: f"{sensors[s]} {why_short(short, period_s)}" for s, short in outlook.given_up.items()
        },
        "planning_s": round(upkeep.planning_s, 4),
    }


def upkeep_lines(upkeep: Upkeep) -> Iterator[str]:
    testbed, outlook, sensors = upkeep.testbed, upkeep.outlook, upkeep.testbed.sensor_ids
    yield from heading(upkeep, "Goal: sustain")
    if not upkeep.problem.consumption.any():
        yield "No sensor is known to use anything, so nothing need be radiated. Give them a consumption_uw."
        return
    mix = _mix(upkeep)
    rows = [(_percent(share), in_words(period)) for period, share in mix[:_MOST_ROWS]]
    if (idle := 1 - sum(share for _, share in mix)) >= 0.0005:
        rows.append((f"{idle:.1%}", "none"))
    yield from ["", *table(("Periods", "Chargers on"), rows), *left_to_json(len(mix), _MOST_ROWS, "sets")]
    yield from step_legend([period for period, _ in mix[:_MOST_ROWS]], testbed)
    yield from ["", *table(("Sensor", "Uses", "Harvests", "Note"), _sensor_rows(upkeep))]
    yield from left_to_json(len(sensors), _MOST_ROWS, "sensors")
    yield ""
    yield verdict(upkeep)
    whom = f" for the other {len(sensors) - len(outlook.given_up)}" * bool(outlook.given_up)
    daily = energy(upkeep.radiated_w * _DAY_S)
    yield f"Radiated{whom}: {power(upkeep.radiated_w)} on average (EIRP), {daily} a day."
    yield f"The load is set by {some([sensors[sensor] for sensor in upkeep.limiting])}."
    for name, load in upkeep.loads_without.items():
        yield f"Without {name}, the load would be {load:.2f}."
    for sensor, shortfall in list(outlook.given_up.items())[:_MOST_ROWS]:
        yield f"Given up: {sensors[sensor]} {why_short(shortfall, testbed.control.period_s)}."
    for sensor, seconds in list(upkeep.down_after_s.items())[:1]:
        when = f"after about {duration(seconds)}" if seconds else "since it is down already"
        yield f"{sensors[sensor]} goes down first, {when}."


def verdict(upkeep: Upkeep) -> str:
    outlook = upkeep.outlook
    load = f"{outlook.load:.2f}" if outlook.proven else f"at most {outlook.load:.2f}"
    if upkeep.sustainable:
        return f"Sustainable: the load is {load}, where 1 is all that the bench can carry."
    lost = counted(len(outlook.given_up), "sensor")
    if outlook.load == math.inf:
        return f"NOT SUSTAINABLE: some sensor gets nothing, and {lost} must be given up."
    if outlook.proven:
        return f"NOT SUSTAINABLE: the load is {load}, and the bench can carry 1, so it gives up {lost}."
    return f"PERHAPS NOT SUSTAINABLE: the load is {load}. A longer --budget may find a better mix."


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _mix(upkeep: Upkeep) -> list[tuple[dict[str, Any], float]]:
    outlook, names, (sets, steps) = upkeep.outlook, SetNames(upkeep.testbed), upkeep.mix
    rows = [row for row in np.argsort(-outlook.shares, kind="stable") if outlook.sets[row].any()]
    return [(names.period(sets[row], steps[row]), float(outlook.shares[row])) for row in rows]


def _sensor_rows(upkeep: Upkeep) -> Iterator[tuple[str, ...]]:
    """The most demanding first."""
    uses = upkeep.problem.consumption
    harvest = upkeep.outlook.harvest_j
    period_s = upkeep.testbed.control.period_s
    notes = dict.fromkeys(upkeep.limiting, "sets the load") | dict.fromkeys(
        upkeep.outlook.given_up, "given up"
    )
    notes |= {s: f"given up: down after {duration(seconds)}" for s, seconds in upkeep.down_after_s.items()}
    margin = np.divide(harvest, uses, out=np.full_like(uses, np.inf), where=uses > 0).round(3)
    for sensor in np.lexsort((-upkeep.outlook.limiting, margin))[:_MOST_ROWS].tolist():
        name = upkeep.testbed.sensors[sensor].id
        yield name, power(uses[sensor] / period_s), power(harvest[sensor] / period_s), notes.get(sensor, "")


def _finite(load: float) -> float | None:
    return float(load) if math.isfinite(load) else None
