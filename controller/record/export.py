"""The record as tidy tables: one row for each observation, one column for each variable."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, TextIO

from chargectl.config.errors import InputError
from chargectl.controller.core.events import PeriodBegan, ReadingsHeard
from chargectl.controller.record import reports, runs
from chargectl.controller.report.set_names import steps_cell
from chargectl.controller.report.status import Status
from chargectl.controller.report.words import spaced
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.journal import read_journal
from chargectl.controller.storage.record_reader import RecordReader

Row = dict[str, Any]

_CHARGER = ("commanded", "confirmed", "reason")
_SENSOR = ("state", "telemetry", "energy_mj", "reading_mj", "capacity_mj", "age_s")
_PERIOD = ("mode", "by", "on", "full", "asking", "eta_s", "late_s", "planning_s", "reason")
# Columns that were added later come last, so that scripts which go by position still work.
_TOTALS, _LIFETIME = ("switchings", "radiated_j"), ("floor_mj", "consumption_uw", "down", "down_in_s")
_WITH_STEPS = ("all", "chargers", "periods", "switches")  # these end with phase_step, if there were steps
COLUMNS = {
    "all": ("time", "period", "kind", "id", *_CHARGER, *_SENSOR, *_TOTALS, *_LIFETIME),
    "chargers": ("time", "period", "id", *_CHARGER, *_TOTALS),
    "sensors": ("time", "period", "id", *_SENSOR, *_LIFETIME),
    "periods": ("time", "period", *_PERIOD, "goal", "down", "radiated_j"),
    "switches": ("time", "period", "on", "unknown", "mode", "reason"),
    "readings": ("time", "period", "id", "energy_mj", "voltage_v"),
    "runs": runs.COLUMNS,
    "uptime": reports.UPTIME,
    "incidents": reports.INCIDENTS,
}


def iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def columns_of(record: RecordReader, table: str, since: float, until: float) -> Sequence[str]:
    stepped = table in _WITH_STEPS and record.has_steps(since, until)
    columns = (*COLUMNS[table], "phase_step") if stepped else COLUMNS[table]
    return (*columns, "label") if "period" in columns else columns


def batches(
    record: RecordReader, table: str, since: float, until: float, label: str | None = None
) -> Iterator[list[Row]]:
    """With a `label`, only of the runs that have it."""
    periods = record.periods(since, until, with_journal=table == "readings")
    chosen = ((status, journal) for status, journal in periods if label in (None, status.get("label")))
    if table == "uptime":
        yield list(reports.uptime(status for status, _ in chosen))
    elif table == "incidents":
        found = runs.recorded_runs(record, since, until, label)
        for row in reports.incidents((status for status, _ in chosen), found, with_gaps=label is None):
            yield [row | {"started": iso(row["started"]), "ended": row["ended"] and iso(row["ended"])}]
    elif table == "runs":
        for run in runs.recorded_runs(record, since, until, label):
            yield [runs.summary(record, run) | {"started": iso(run.start), "ended": iso(run.end)}]
    elif table == "switches":
        labelled = runs.recorded_runs(record, since, until, label) if label else []
        switches = (switch for run in labelled for switch in run.switches if since <= switch["time"] <= until)
        for switch in switches if label else record.switches(since, until):
            shown = {key: value for key, value in switch.items() if key not in ("launched", "run_s")}
            yield [shown | {"time": iso(switch["time"]), "label": label or switch.get("label")}]
    else:
        yield from _by_period(chosen, table, columns_of(record, table, since, until))


def _by_period(
    periods: Iterable[tuple[Status, Any]], table: str, columns: Sequence[str]
) -> Iterator[list[Row]]:
    for status, journal in periods:
        if table == "readings":
            rows = _readings(status, journal)
        elif table == "periods":
            rows = [dict(status)]
        else:
            rows = [{**entry, "kind": "charger"} for entry in status["chargers"] if table != "sensors"]
            rows += [{**entry, "kind": "sensor"} for entry in status["sensors"] if table != "chargers"]
        when = iso(status["time"])
        yield [
            {key: row.get(key) for key in columns}
            | {"time": iso(row["heard"]) if "heard" in row else when, "period": status["period"]}
            | {"label": status.get("label")}
            for row in rows
        ]


def _readings(status: Status, journal: list[Any]) -> list[Row]:
    """The journal is on the daemon's own clock, which the period's start ties to the calendar."""
    try:
        events = read_journal(journal, len(status["chargers"]))
    except DamagedBlob as error:
        raise InputError(
            f"The record of period {status['period']} is damaged: {error}. "
            "Export around it, with --since and --until."
        ) from None
    offset = next((status["started"] - event.at for event in events if isinstance(event, PeriodBegan)), 0.0)
    heard = (reading for event in events if isinstance(event, ReadingsHeard) for reading in event.readings)
    rows = []
    for number, joules, at in heard:
        sensor = status["sensors"][number]
        volts = (
            round(math.sqrt(2 * joules / farads), 6) if (farads := sensor.get("converted_with_f")) else None
        )
        rows.append(
            {
                "heard": at + offset,
                "id": sensor["id"],
                "energy_mj": round(joules * 1e3, 9),
                "voltage_v": volts,
            }
        )
    return rows


def write_csv(file: TextIO, columns: Sequence[str], rows: Iterable[Row]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula, even if it splits at semicolons."""
    if isinstance(value, dict):
        return steps_cell(value)
    text = spaced(value) if isinstance(value, list) else value
    if not isinstance(text, str):
        return text
    return ";".join(
        f"'{part}" if part.lstrip(' "')[:1] in tuple("=+-@\t\r") else part for part in text.split(";")
    )
