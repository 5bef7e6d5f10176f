"""Simulated rounds from empty to full, as text and as JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.experiments.simulate import Round
from chargectl.controller.report.sets import SetNames
from chargectl.controller.report.words import duration, energy, some, table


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
