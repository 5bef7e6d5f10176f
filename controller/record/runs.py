"""The record as runs of the daemon, each summed up in one row. A period's status says which run it is of."""

import math
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.relay_states import OFF, ON, UNKNOWN, RelayTotals
from chargectl.controller.report.status import Status
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model import build
from chargectl.model.down import is_down

COLUMNS = (
    "started", "ended", "label", "planner", "model", "periods", "periods_on", "duration_s", "radiated_j",
    "switchings", "unknown_s", "sensors", "heard", "filled", "filled_after_s", "down", "lowest_level",
    "faults", "ended_cleanly",
)  # fmt: skip


@dataclass
class RecordedRun:
    """One run of the daemon, as far as it lies within the times that were asked for."""

    first: Status
    last: Status
    periods: int = 0
    periods_on: int = 0
    scripted: bool = False
    lowest_mj: dict[str, float] = field(default_factory=dict)  # each sensor's lowest reading
    full_at: dict[str, float] = field(default_factory=dict)  # when each was first seen to be full
    went_down: set[str] = field(default_factory=set)  # the sensors that any period's status calls down
    faults: set[str] = field(default_factory=set)  # their kinds
    end: float = math.inf
    ended_cleanly: bool = False  # not so if it crashed, or is still going

    @property
    def label(self) -> str | None:
        return self.first.get("label")  # a record of version 1 has none

    @property
    def start(self) -> float:
        return self.first["started"]

    def add(self, status: Status) -> None:
        self.last = status
        self.periods += 1
        self.periods_on += bool(status["on"])
        self.scripted |= status["by"] == "script"
        self.faults.update(fault["kind"] for fault in status["faults"])
        for sensor in status["sensors"]:
            name, reading = sensor["id"], sensor["reading_mj"]
            if sensor.get("down"):
                self.went_down.add(name)
            if sensor["telemetry"] == "fresh" and reading is not None:
                self.lowest_mj[name] = min(reading, self.lowest_mj.get(name, math.inf))
                if sensor["state"] == "full":
                    self.full_at.setdefault(name, status["started"])

    def close(self, record: RecordReader, next_start: float) -> None:
        """It lasted to the end of its last period, unless the daemon ended before."""
        last = self.last
        self.end = max(min(last["started"] + last["period_s"], next_start), last["time"])
        for switch in record.switches(last["time"], min(self.end + last["period_s"], next_start)):
            if switch["mode"] == "ended" and switch["period"] == last["period"]:
                self.end, self.ended_cleanly = switch["time"], True
                self.periods -= last["by"] is None and self.periods > 1  # that one began only to switch off
                break


def recorded_runs(record: RecordReader, since: float, until: float) -> list[RecordedRun]:
    runs: list[RecordedRun] = []
    statuses = (status for status, _ in record.periods(since, until))
    for _, periods in groupby(statuses, lambda status: (status["launched"], status["pid"])):
        for number, status in enumerate(periods):
            if not number:
                runs.append(RecordedRun(status, status))
            runs[-1].add(status)
    for number, run in enumerate(runs, 1):
        run.close(record, runs[number].start if number < len(runs) else math.inf)
    return runs


def summary(record: RecordReader, run: RecordedRun) -> dict[str, Any]:
    """Times are Unix seconds. What needs the run's settings is None if those are not on the record."""
    checkpoint = next(record.checkpoints(run.first["time"], run.last["time"]), None)
    testbed = Testbed.model_validate(checkpoint.settings) if checkpoint else None
    radiated_j, unknown_s, switchings = _relay_totals(record, run, testbed)
    capacity_mj = {sensor["id"]: sensor["capacity_mj"] for sensor in run.first["sensors"]}
    levels = [lowest / capacity_mj[name] for name, lowest in run.lowest_mj.items() if capacity_mj[name]]
    all_filled = len(run.full_at) == len(capacity_mj)
    return {
        "started": run.start,
        "ended": run.end,
        "label": run.label,
        "planner": "script" if run.scripted else run.first["planner"],
        "model": run.first["model"],
        "periods": run.periods,
        "periods_on": run.periods_on,
        "duration_s": round(run.end - run.start, 3),
        "radiated_j": testbed and round(radiated_j, 3),
        "switchings": switchings,
        "unknown_s": round(unknown_s, 3),
        "sensors": len(capacity_mj),
        "heard": len(run.lowest_mj),
        "filled": len(run.full_at),
        "filled_after_s": round(max(run.full_at.values()) - run.start, 3) if all_filled else None,
        "down": _count_down(run, testbed),
        "lowest_level": round(min(levels), 4) if levels else None,
        "faults": sorted(run.faults),
        "ended_cleanly": run.ended_cleanly,
    }


def _count_down(run: RecordedRun, testbed: Testbed | None) -> int | None:
    """Release 0.1 did not record who was down, so its runs are judged by their lowest readings."""
    if "down" in run.first:
        return len(run.went_down)
    if testbed is None:
        return None
    lowest_j = np.array([run.lowest_mj.get(name, np.nan) for name in testbed.sensor_ids]) / 1e3
    return int(is_down(lowest_j, build.floors(testbed), build.drains(testbed)).sum())


def _relay_totals(
    record: RecordReader, run: RecordedRun, testbed: Testbed | None
) -> tuple[float, float, int]:
    """The joules radiated, the seconds in which any relay's state was unknown, and the switchings."""
    ids = [charger["id"] for charger in run.first["chargers"]]
    totals = RelayTotals(build.eirps(testbed) if testbed else np.zeros(len(ids)))
    switches, unknown_s, before_the_run = list(record.switches(run.first["launched"], run.end)), 0.0, 0
    for switch, until in zip(switches, [*(each["time"] for each in switches[1:]), run.end], strict=False):
        at, states = max(switch["time"], run.start), dict.fromkeys(switch["on"], ON)
        states |= dict.fromkeys(switch["unknown"], UNKNOWN)
        totals.note(at, np.array([states.get(name, OFF) for name in ids]))
        unknown_s += max(until - at, 0) * bool(switch["unknown"])
        if switch["time"] < run.start:
            before_the_run = int(totals.switchings.sum())
    return float(totals.radiated_j(run.end).sum()), unknown_s, int(totals.switchings.sum()) - before_the_run
