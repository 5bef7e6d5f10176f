"""The record as runs of the daemon, each summed up in one row. A period's status says which run it is of."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.relay_states import OFF, ON, UNKNOWN, RelayTotals
from chargectl.controller.report.status import Status, Switch
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model import build
from chargectl.model.down import is_down

COLUMNS = (
    "started", "ended", "label", "planner", "model", "periods", "periods_on", "duration_s", "radiated_j",
    "switchings", "unknown_s", "sensors", "heard", "filled", "filled_after_s", "down", "lowest_level",
    "faults", "ended_cleanly", "planned_periods",
)  # fmt: skip


@dataclass
class RecordedRun:
    """One run of the daemon, as far as it lies within the times that were asked for."""

    first: Status
    last: Status
    periods: int = 0
    periods_on: int = 0
    planned_periods: int = 0
    scripted: bool = False
    lowest_mj: dict[str, float] = field(default_factory=dict)  # each sensor's lowest reading
    full_at: dict[str, float] = field(default_factory=dict)  # when each was first seen to be full
    went_down: set[str] = field(default_factory=set)  # the sensors that any period's status calls down
    faults: set[str] = field(default_factory=set)  # their kinds
    switches: list[Switch] = field(default_factory=list)  # all of the run's, whatever times were asked for

    @property
    def label(self) -> str | None:
        return self.first.get("label")  # a record of version 1 has none

    @property
    def start(self) -> float:
        return self.first["started"]

    def seconds(self, entry: Status | Switch) -> float:
        """Its time since the launch. Up to release 0.3 only the calendar was recorded."""
        return entry.get("run_s", entry["time"] - self.first["launched"])

    def begins_s(self, status: Status) -> float:
        return self.seconds(status) - (status["time"] - status["started"])

    @property
    def ending(self) -> Switch | None:
        """None if it crashed, or is still going."""
        return next((switch for switch in reversed(self.switches) if switch["mode"] == "ended"), None)

    @property
    def ends_s(self) -> float:
        """It lasted to the end of its last period, unless the daemon ended in that."""
        if (ending := self.ending) and ending["period"] == self.last["period"]:
            return self.seconds(ending)
        return self.begins_s(self.last) + self.last["period_s"]

    @property
    def end(self) -> float:
        return self.last["time"] + self.ends_s - self.seconds(self.last)

    def add(self, status: Status) -> None:
        self.last = status
        self.periods += 1
        self.periods_on += bool(status["on"])
        self.planned_periods += status.get(
            "planned", status["by"] == status["planner"] and bool(status["on"])
        )
        self.scripted |= status["by"] == "script"
        self.faults.update(fault["kind"] for fault in status["faults"])
        for sensor in status["sensors"]:
            name, reading = sensor["id"], sensor["reading_mj"]
            if sensor.get("down"):
                self.went_down.add(name)
            if sensor["telemetry"] == "fresh" and reading is not None:
                self.lowest_mj[name] = min(reading, self.lowest_mj.get(name, math.inf))
                if sensor["state"] == "full":
                    self.full_at.setdefault(name, self.begins_s(status))


def recorded_runs(
    record: RecordReader, since: float, until: float, label: str | None = None
) -> list[RecordedRun]:
    runs: dict[float, RecordedRun] = {}
    for status, _ in record.periods(since, until):
        if label in (None, status.get("label")):
            runs.setdefault(status["launched"], RecordedRun(status, status)).add(status)
    launches = sorted(runs)
    for switch in record.switches(-math.inf, math.inf) if runs else ():
        latest = launches[max(bisect_right(launches, switch["time"]) - 1, 0)]
        run = runs.get(switch.get("launched", latest))
        if run and ("launched" in switch or (switch["time"] >= latest and not run.ending)):
            run.switches.append(switch)
    return list(runs.values())


def summary(record: RecordReader, run: RecordedRun) -> dict[str, Any]:
    """Times are Unix seconds. What needs the run's settings is None if those are not on the record."""
    checkpoint = next(record.checkpoints(run.first["time"], run.first["time"]), None)
    testbed = Testbed.model_validate(checkpoint.settings) if checkpoint else None
    radiated_j, unknown_s, switchings = _relay_totals(run, testbed)
    capacity_mj = {sensor["id"]: sensor["capacity_mj"] for sensor in run.first["sensors"]}
    levels = [lowest / capacity_mj[name] for name, lowest in run.lowest_mj.items() if capacity_mj[name]]
    begins_s, ending = run.begins_s(run.first), run.ending
    is_closing = (
        ending and ending["period"] == run.last["period"] and run.last["by"] is None and run.periods > 1
    )
    all_filled = len(run.full_at) == len(capacity_mj)
    return {
        "started": run.start,
        "ended": run.end,
        "label": run.label,
        "planner": "script" if run.scripted else run.first["planner"],
        "model": run.first["model"],
        "periods": run.periods - bool(is_closing),  # That one began only to switch off.
        "periods_on": run.periods_on,
        "duration_s": round(run.ends_s - begins_s, 3),
        "radiated_j": testbed and round(radiated_j, 3),
        "switchings": switchings,
        "unknown_s": round(unknown_s, 3),
        "sensors": len(capacity_mj),
        "heard": len(run.lowest_mj),
        "filled": len(run.full_at),
        "filled_after_s": round(max(run.full_at.values()) - begins_s, 3) if all_filled else None,
        "down": _count_down(run, testbed),
        "lowest_level": round(min(levels), 4) if levels else None,
        "faults": sorted(run.faults),
        "ended_cleanly": ending is not None,
        "planned_periods": run.planned_periods,
    }


def _count_down(run: RecordedRun, testbed: Testbed | None) -> int | None:
    """Release 0.1 did not record who was down, so its runs are judged by their lowest readings."""
    if "down" in run.first:
        never_woke = (s["id"] for s in run.first["sensors"] if s["floor_mj"] and s["id"] not in run.lowest_mj)
        return len(run.went_down.union(never_woke))
    if testbed is None:
        return None
    lowest_j = np.array([run.lowest_mj.get(name, np.nan) for name in testbed.sensor_ids]) / 1e3
    return int(is_down(lowest_j, build.floors(testbed), build.drains(testbed)).sum())


def _relay_totals(run: RecordedRun, testbed: Testbed | None) -> tuple[float, float, int]:
    """The joules radiated, the seconds in which any relay's state was unknown, and the switchings."""
    ids = [charger["id"] for charger in run.first["chargers"]]
    totals = RelayTotals(build.eirps(testbed) if testbed else np.zeros(len(ids)))
    begins_s, ends_s, unknown_s, before_the_run = run.begins_s(run.first), run.ends_s, 0.0, 0
    times = [at for at in map(run.seconds, run.switches) if at <= ends_s]
    for switch, at, until in zip(run.switches, times, [*times[1:], ends_s], strict=False):
        states = dict.fromkeys(switch["on"], ON) | dict.fromkeys(switch["unknown"], UNKNOWN)
        totals.note(max(at, begins_s), np.array([states.get(name, OFF) for name in ids]))
        unknown_s += max(until - max(at, begins_s), 0) * bool(switch["unknown"])
        if at < begins_s:
            before_the_run = int(totals.switchings.sum())
    return float(totals.radiated_j(ends_s).sum()), unknown_s, int(totals.switchings.sum()) - before_the_run
