"""The tables of a weekly report: how long each sensor was up, and what went wrong."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from chargectl.controller.record.runs import RecordedRun
from chargectl.controller.report.status import Status

Row = dict[str, Any]

UPTIME = ("id", "up_share", "down_s", "times_down", "consumption_uw", "recorded_s", "unheard_s")
INCIDENTS = ("kind", "id", "started", "ended", "duration_s", "text")


@dataclass
class _Uptime:
    recorded_s: float = 0.0
    down_s: float = 0.0
    unheard_s: float = 0.0  # before its first reading in a run, unless it counted as down
    times_down: int = 0
    is_down: bool = False
    consumption_uw: float | None = None


def uptime(statuses: Iterable[Status]) -> Iterator[Row]:
    sensors: dict[str, _Uptime] = {}
    for status in statuses:
        for entry in status["sensors"]:
            each, is_down = sensors.setdefault(entry["id"], _Uptime()), bool(entry.get("down"))
            each.recorded_s += status["period_s"]
            each.consumption_uw = entry.get("consumption_uw")
            if entry["telemetry"] == "never" and not is_down:
                each.unheard_s += status["period_s"]
                continue
            each.down_s += status["period_s"] * is_down
            each.times_down, each.is_down = each.times_down + (is_down and not each.is_down), is_down
    for name, each in sensors.items():
        known_s = each.recorded_s - each.unheard_s
        figures = {"id": name, "up_share": round(1 - each.down_s / known_s, 6) if known_s > 1e-9 else 0.0}
        yield {key: (figures | vars(each))[key] for key in UPTIME}


def incidents(statuses: Iterable[Status], runs: list[RecordedRun], *, with_gaps: bool) -> list[Row]:
    """Times are Unix seconds, and `ended` is None for one that had not. They are good to within a period."""
    rows: list[Row] = []
    going: dict[tuple[str, str], Row] = {}
    for status in statuses:
        present = dict(_troubles(status))
        for key in going.keys() - present.keys():
            going.pop(key)["ended"] = status["started"]
        for (kind, name), text in present.items():
            if (kind, name) not in going:
                rows.append(_row(kind, name, status["started"], None, 0.0, text))
                going[kind, name] = rows[-1]
            going[kind, name]["duration_s"] = round(going[kind, name]["duration_s"] + status["period_s"], 3)
    for before, after in pairwise(runs) if with_gaps else ():
        if (seconds := after.first["launched"] - before.end) > (
            before.last["period_s"] if before.ending else 0
        ):
            text = "no daemon ran" if before.ending else "no daemon ran, after one that did not end cleanly"
            rows.append(_row("gap", "", before.end, after.first["launched"], round(seconds, 3), text))
    return sorted(rows, key=lambda row: row["started"])


def _row(*values: object) -> Row:
    return dict(zip(INCIDENTS, values, strict=True))


def _troubles(status: Status) -> Iterator[tuple[tuple[str, str], str]]:
    for inhibit in status.get("inhibits", ()):
        yield (inhibit["kind"], inhibit["id"]), inhibit["by"]
    for stop in list[str]() if "inhibits" in status else status["stops"]:
        yield ("stop", stop), stop
    for fault in status["faults"]:
        if (fault["kind"], fault["id"]) != ("stop", "emergency"):
            yield ("fault", f"{fault['kind']} {fault['id']}".strip()), fault["text"]
