"""A simulated run as text and as JSON: rounds from empty to full, or a lifetime of a given length."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.report.set_names import SetNames
from chargectl.controller.report.words import counted, duration, energy, left_to_json, power, some, table
from chargectl.model.arrays import Floats

if TYPE_CHECKING:
    from chargectl.controller.experiments.run import Run

_MOST_ROWS = 30


def round_document(result: "Run") -> dict[str, Any]:
    testbed = result.testbed
    chargers, sensors = np.array(testbed.charger_ids), testbed.sensor_ids
    return {
        "periods": list(map(SetNames(testbed).period, result.periods, result.phase_step)),
        "complete": result.complete,
        "lowest_level": round(float(result.judged_levels.min()), 4),
        "radiated_j": result.radiated_j,
        "switchings": result.switchings,
        "short": [sensors[sensor] for sensor in result.short],
        "unreachable": [sensors[sensor] for sensor in result.given_up],
        "reasons": {sensors[sensor]: evidence for sensor, evidence in result.given_up.items()},
        "dead": {str(chargers[charger]): evidence for charger, evidence in result.dead.items()},
    }


def round_lines(rounds: Sequence["Run"]) -> Iterator[str]:
    testbed = rounds[0].testbed
    rows, results = [], [round_document(each) for each in rounds]
    for number, result in enumerate(results, 1):
        periods, short = len(result["periods"]), some(result["short"]) or "full, but not yet reported so"
        costs = duration(periods * testbed.control.period_s), energy(result["radiated_j"])
        verdict = "all full" if result["complete"] else f"UNFINISHED: {short}"
        rows.append((number, periods, *costs, f"{result['lowest_level']:.1%}", verdict))
    yield from ["", *table(("Round", "Periods", "Time", "Radiated", "Emptiest", "Result"), rows)]
    for key, label in (("dead", "charger {}"), ("reasons", "sensor {} is unreachable")):
        found = {name: evidence for result in reversed(results) for name, evidence in result[key].items()}
        yield from (f"{label.format(name)}: {evidence}" for name, evidence in found.items())


def lifetime_document(run: "Run", down_s: Floats) -> dict[str, Any]:
    testbed = run.testbed
    chargers, sensors = np.array(testbed.charger_ids), testbed.sensor_ids
    return {
        "total_s": len(run.periods) * testbed.control.period_s,
        "periods": list(map(SetNames(testbed).period, run.periods, run.phase_step)),
        "radiated_j": run.radiated_j,
        "switchings": run.switchings,
        "duty_cycle": float(_duty_cycles(testbed, run).mean()),
        "chargers": [
            {"id": name, "duty_cycle": float(duty), "radiated_j": float(joules), "switchings": int(count)}
            for name, duty, joules, count in zip(
                testbed.charger_ids,
                _duty_cycles(testbed, run),
                run.charger_radiated_j,
                run.charger_switchings,
                strict=True,
            )
        ],
        "sensors": [
            {"id": name, "lowest_level": round(float(level), 4), "down_s": float(seconds)}
            for name, level, seconds in zip(sensors, run.judged_levels, down_s, strict=True)
        ],
        "reasons": {sensors[sensor]: reason for sensor, reason in run.given_up.items()},
        "dead": {str(chargers[charger]): evidence for charger, evidence in run.dead.items()},
    }


def lifetime_lines(run: "Run", down_s: Floats) -> Iterator[str]:
    testbed = run.testbed
    sensors, total_s = testbed.sensors, len(run.periods) * testbed.control.period_s
    neediest = np.lexsort((run.judged_levels, -down_s))[:_MOST_ROWS].tolist()
    rows = [
        (
            sensors[n].id,
            f"{run.judged_levels[n]:.0%}",
            f"{sensors[n].floor_j / sensors[n].capacity_j:.0%}",
            duration(down_s[n]) if down_s[n] else "never",
        )
        for n in neediest
    ]
    yield from ["", *table(("Sensor", "Lowest level", "Down below", "Time down"), rows)]
    yield from left_to_json(len(sensors), _MOST_ROWS)
    duties = _duty_cycles(testbed, run)
    rows = [
        (
            testbed.chargers[n].id,
            f"{duties[n]:.1%}",
            energy(run.charger_radiated_j[n]),
            str(run.charger_switchings[n]),
        )
        for n in range(min(len(duties), _MOST_ROWS))
    ]
    yield from ["", *table(("Charger", "Duty cycle", "Radiated", "Switchings"), rows)]
    yield from [*left_to_json(len(duties), _MOST_ROWS), ""]
    down = [sensors[n].id for n in np.argsort(-down_s, kind="stable") if down_s[n]]
    outcome = f"{counted(len(down), 'sensor')} WENT DOWN: {some(down)}" if down else "no sensor went down"
    yield f"In {duration(total_s)} ({counted(len(run.periods), 'period')}), {outcome}."
    radiated_j = run.radiated_j
    yield (
        f"Radiated: {energy(radiated_j)} (EIRP), {power(radiated_j / total_s)} on average. "
        f"Duty cycle: {duties.mean():.1%}. Switchings: {run.switchings}."
    )
    for number, reason in run.given_up.items():
        yield f"Given up: {sensors[number].id}: {reason}."
    yield from (f"charger {testbed.chargers[n].id}: {evidence}" for n, evidence in run.dead.items())


def _duty_cycles(testbed: Testbed, run: "Run") -> Any:
    return run.periods.mean(axis=0) * testbed.control.charging_s / testbed.control.period_s
