"""Simulated rounds from empty to full, as text and as JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.experiments.simulation import Lifetime, Round
from chargectl.controller.report.set_names import SetNames
from chargectl.controller.report.words import counted, duration, energy, left_to_json, power, some, table


def round_document(testbed: Testbed, result: Round) -> dict[str, Any]:
    chargers, sensors = np.array(testbed.charger_ids), testbed.sensor_ids
    return {
        "periods": list(map(SetNames(testbed).period, result.periods, result.steps)),
        "complete": result.complete,
        "lowest_level": round(float(result.levels.min()), 4),
        "radiated_j": result.radiated_j,
        "switchings": result.switchings,
        "short": [sensors[sensor] for sensor in result.short],
        "unreachable": [sensors[sensor] for sensor in result.unreachable],
        "reasons": {sensors[sensor]: evidence for sensor, evidence in result.unreachable.items()},
        "dead": {str(chargers[charger]): evidence for charger, evidence in result.dead.items()},
    }


def round_lines(testbed: Testbed, rounds: Sequence[Round]) -> Iterator[str]:
    rows, results = [], [round_document(testbed, each) for each in rounds]
    for number, result in enumerate(results, 1):
        periods, short = len(result["periods"]), some(result["short"]) or "full, but not yet reported so"
        costs = duration(periods * testbed.control.period_s), energy(result["radiated_j"])
        verdict = "all full" if result["complete"] else f"UNFINISHED: {short}"
        rows.append((number, periods, *costs, f"{result['lowest_level']:.1%}", verdict))
    yield from ["", *table(("Round", "Periods", "Time", "Radiated", "Emptiest", "Result"), rows)]
    for key, label in (("dead", "charger {}"), ("reasons", "sensor {} is unreachable")):
        found = {name: evidence for result in reversed(results) for name, evidence in result[key].items()}
        yield from (f"{label.format(name)}: {evidence}" for name, evidence in found.items())


_MOST_ROWS = 30


def lifetime_document(testbed: Testbed, run: Lifetime) -> dict[str, Any]:
    chargers, sensors = np.array(testbed.charger_ids), testbed.sensor_ids
    return {
        "total_s": len(run.periods) * testbed.control.period_s,
        "periods": list(map(SetNames(testbed).period, run.periods, run.steps)),
        "radiated_j": float(run.radiated_j.sum()),
        "switchings": int(run.switchings.sum()),
        "duty_cycle": float(_duty_cycles(testbed, run).mean()),
        "chargers": [
            {"id": name, "duty_cycle": float(duty), "radiated_j": float(joules), "switchings": int(count)}
            for name, duty, joules, count in zip(
                testbed.charger_ids, _duty_cycles(testbed, run), run.radiated_j, run.switchings, strict=True
            )
        ],
        "sensors": [
            {"id": name, "lowest_level": round(float(level), 4), "down_s": float(down_s)}
            for name, level, down_s in zip(sensors, run.lowest_levels, run.down_s, strict=True)
        ],
        "reasons": {sensors[sensor]: reason for sensor, reason in run.reasons.items()},
        "dead": {str(chargers[charger]): evidence for charger, evidence in run.dead.items()},
    }


def lifetime_lines(testbed: Testbed, run: Lifetime) -> Iterator[str]:
    sensors, total_s = testbed.sensors, len(run.periods) * testbed.control.period_s
    neediest = np.lexsort((run.lowest_levels, -run.down_s))[:_MOST_ROWS].tolist()
    rows = [
        (
            sensors[n].id,
            f"{run.lowest_levels[n]:.0%}",
            f"{sensors[n].floor_j / sensors[n].capacity_j:.0%}",
            duration(run.down_s[n]) if run.down_s[n] else "never",
        )
        for n in neediest
    ]
    yield from ["", *table(("Sensor", "Lowest level", "Down below", "Time down"), rows)]
    yield from left_to_json(len(sensors), _MOST_ROWS)
    duties = _duty_cycles(testbed, run)
    rows = [
        (testbed.chargers[n].id, f"{duties[n]:.1%}", energy(run.radiated_j[n]), str(run.switchings[n]))
        for n in range(min(len(duties), _MOST_ROWS))
    ]
    yield from ["", *table(("Charger", "Duty cycle", "Radiated", "Switchings"), rows)]
    yield from [*left_to_json(len(duties), _MOST_ROWS), ""]
    down = [sensors[n].id for n in np.argsort(-run.down_s, kind="stable") if run.down_s[n]]
    outcome = f"{counted(len(down), 'sensor')} WENT DOWN: {some(down)}" if down else "no sensor went down"
    yield f"In {duration(total_s)} ({counted(len(run.periods), 'period')}), {outcome}."
    radiated_j = run.radiated_j.sum()
    yield (
        f"Radiated: {energy(radiated_j)} (EIRP), {power(radiated_j / total_s)} on average. "
        f"Duty cycle: {duties.mean():.1%}. Switchings: {run.switchings.sum()}."
    )
    for number, reason in run.reasons.items():
        yield f"Given up: {sensors[number].id}: {reason}."
    yield from (f"charger {testbed.chargers[n].id}: {evidence}" for n, evidence in run.dead.items())


def _duty_cycles(testbed: Testbed, run: Lifetime) -> Any:
    return run.periods.mean(axis=0) * testbed.control.charging_s / testbed.control.period_s
