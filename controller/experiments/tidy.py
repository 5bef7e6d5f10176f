"""The record as tidy tables: one row for each observation, one column for each variable."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, TextIO

from chargectl.controller.report.words import spaced
from chargectl.controller.storage.record import RecordReader

Row = dict[str, Any]

_CHARGER = ("commanded", "confirmed", "reason")
_SENSOR = ("state", "telemetry", "energy_mj", "reading_mj", "capacity_mj", "age_s")
COLUMNS = {
    "all": ("time", "period", "kind", "id", *_CHARGER, *_SENSOR),
    "chargers": ("time", "period", "id", *_CHARGER),
    "sensors": ("time", "period", "id", *_SENSOR),
    "periods": (
        "time",
        "period",
        "mode",
        "by",
        "on",
        "full",
        "asking",
        "eta_s",
        "late_s",
        "planning_s",
        "reason",
    ),
    "switches": ("time", "period", "on", "unknown", "mode", "reason"),
    "readings": ("time", "period", "id", "energy_mj"),
}


def iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def batches(record: RecordReader, table: str, since: float, until: float) -> Iterator[list[Row]]:
    if table == "switches":
        yield from ([switch | {"time": iso(switch["time"])}] for switch in record.switches(since, until))
        return
    for status, journal in record.periods(since, until, with_journal=table == "readings"):
        if table == "readings":
            rows = _readings(status, journal)
        elif table == "periods":
            rows = [status]
        else:
            kinds = ("charger", "sensor") if table == "all" else (table[:-1],)
            rows = [entry | {"kind": kind} for kind in kinds for entry in status[f"{kind}s"]]
        when = iso(status["time"])
        yield [
            {key: row.get(key) for key in COLUMNS[table]}
            | {"time": iso(row["heard"]) if "heard" in row else when, "period": status["period"]}
            for row in rows
        ]


def _readings(status: Row, journal: list[list[Any]]) -> list[Row]:
    """The journal is on the monotonic clock, which the period's own start ties to the calendar."""
    offset = next((status["started"] - event[1] for event in journal if event[0] == "decide"), 0.0)
    heard = (reading for event in journal if event[0] == "hear" for reading in event[1])
    return [
        {"heard": at + offset, "id": status["sensors"][s]["id"], "energy_mj": round(j * 1e3, 9)}
        for s, j, at in heard
    ]


def write_csv(file: TextIO, columns: Sequence[str], rows: Iterable[Row]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula, even if it splits at semicolons."""
    text = spaced(value) if isinstance(value, list) else value
    if not isinstance(text, str):
        return text
    return ";".join(
        f"'{part}" if part.lstrip(' "')[:1] in tuple("=+-@\t\r") else part for part in text.split(";")
    )
