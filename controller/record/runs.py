"""The record as runs of the daemon, each summed up in one row. A period's status says which run it is of."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from chargectl.config.schema import Testbed
from chargectl.controller.report.status import Status, Switch
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model import build

COLUMNS = (
    "started", "ended", "label", "planner", "model", "periods", "periods_on", "duration_s", "radiated_j",
    "switchings", "unknown_s", "sensors", "heard", "filled", "filled_after_s", "down", "lowest_level",
    "faults", "ended_cleanly",
)  # fmt: skip


@dataclass
class RecordedRun:
    """Of its periods, only those that were asked for."""

    first: Status
    last: Status
    periods: int = 0
    periods_on: int = 0
    scripted: bool = False
    lowest_mj: dict[str, float] = field(default_factory=dict)  # each sensor's lowest reading
    full_at: dict[str, float] = field(default_factory=dict)  # when each was first seen to be full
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
                self.periods -= last["by"] is None and self.periods > 1  # begun only to switch off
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
    on_s, unknown_s, switchings = _relay_times(record, run)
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
        "radiated_j": testbed and _radiated_j(testbed, on_s),
        "switchings": switchings,
        "unknown_s": round(unknown_s, 3),
        "sensors": len(capacity_mj),
        "heard": len(run.lowest_mj),
        "filled": len(run.full_at),
        "filled_after_s": round(max(run.full_at.values()) - run.start, 3) if all_filled else None,
        "down": testbed and sum(_went_down(testbed, run)),
        "lowest_level": round(min(levels), 4) if levels else None,
        "faults": sorted(run.faults),
        "ended_cleanly": run.ended_cleanly,
    }


def _radiated_j(testbed: Testbed, on_s: dict[str, float]) -> float:
    return round(float(build.eirps(testbed) @ [on_s.get(name, 0.0) for name in testbed.charger_ids]), 3)


def _went_down(testbed: Testbed, run: RecordedRun) -> Iterator[bool]:
    for sensor in testbed.sensors:
        lowest_j = run.lowest_mj.get(sensor.id, math.inf) / 1e3
        yield lowest_j < sensor.floor_j or lowest_j <= 0


def _relay_times(record: RecordReader, run: RecordedRun) -> tuple[dict[str, float], float, int]:
    """As read back: how long each was on, how long any was unknown, and how often one changed."""
    on_s: dict[str, float] = {}
    unknown_s, switchings, closed = 0.0, 0, set[str]()
    switches: list[Switch] = list(record.switches(run.first["launched"], run.end))
    for switch, until in zip(switches, [*(each["time"] for each in switches[1:]), run.end], strict=False):
        seconds = max(until - max(switch["time"], run.start), 0)
        for name in switch["on"]:
            on_s[name] = on_s.get(name, 0.0) + seconds
        unknown_s += seconds * bool(switch["unknown"])
        before, closed = closed, set(switch["on"]) | closed.intersection(switch["unknown"])
        switchings += len(before ^ closed) * (switch["time"] >= run.start)
    return on_s, unknown_s, switchings
