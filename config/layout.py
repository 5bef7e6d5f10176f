"""Chargers or sensors from a table that the testbed file names."""

import warnings
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.schema import Charger, Sensor, TableFile
from chargectl.config.tables import Row, Table, column_key, read_table
from chargectl.config.text import InputWarning

ID_COLUMNS = ("id", "sensor_id", "charger_id", "node_id", "moteid", "mote_id", "name", "sensor", "charger",
              "node", "mote", "mac", "dev_eui", "label", "network_address",
              "address", "hostname", "uid")  # fmt: skip
_AXES = {axis: (axis, f"{axis}_m", f"{axis}_location", f"pos_{axis}", f"{axis}_pos") for axis in "xyz"}
_TEXT_KEYS = {"preset", "board", "curve", "device"}
_SUMMARIES = {"total", "totals", "sum", "average", "mean"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_entries(
    settings: TableFile, folder: Path, kind: type[Charger] | type[Sensor]
) -> list[tuple[str, dict[str, Any]]]:
    """Each row's place, and the row as the keys of a `[[chargers]]` or `[[sensors]]` entry."""
    keys = [key for key in kind.model_fields if key not in ("id", "position_m")]
    known = {*ID_COLUMNS, *keys, *(name for names in _AXES.values() for name in names)}
    if isinstance(settings.id_column, str):
        known.add(column_key(settings.id_column))
    table = read_table(folder / settings.file, known, settings.encoding)
    table = replace(table, header=_header(table, settings))
    id_column = _id_column(table, settings)
    axes = _axis_columns(table)
    columns = {key: column for key in keys if (column := table.find(key)) not in (None, id_column)}
    for column, title in enumerate(table.header or []):
        close = get_close_matches(column_key(title), keys, n=1, cutoff=0.75)
        if close and column not in (id_column, *columns.values()):
            message = f'{table.path}: the column "{title}" is ignored. Did you mean "{close[0]}"?'
            warnings.warn(message, InputWarning, stacklevel=1)

    entries, problems = [], list[str]()
    rows = table.rows
    if len(rows) > 2 and column_key(rows[-1].cells[id_column]) in _SUMMARIES:
        warnings.warn(
            f"{rows[-1].place}: looks like a row of totals, so it is left out.", InputWarning, stacklevel=1
        )
        rows = rows[:-1]
    for row in rows:
        try:
            entry = {
                k: _value(table, row, k, c) for k, c in columns.items() if c is not None and row.cells[c]
            }
            if any(row.cells[column] for column in axes):
                given = axes if row.cells[axes[-1]] else axes[:2]
                entry["position_m"] = [table.number(row, column) for column in given]
            elif axes:
                message = (
                    f'{row.place}: "{row.cells[id_column]}" has no position. Remove the line if it is a note.'
                )
                warnings.warn(message, InputWarning, stacklevel=1)
            entries.append((row.place, {"id": row.cells[id_column], **entry}))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return entries


def _header(table: Table, settings: TableFile) -> list[str]:
    if settings.columns:
        if len(settings.columns) != table.width:
            raise InputError(f"{table.path}: has {table.width} columns. Give that many names in `columns`.")
        return settings.columns
    if table.header:
        return table.header
    if table.width not in (3, 4):
        raise InputError(
            f"{table.rows[0].place}: has {table.width} values and no header, so they cannot be id, x, y "
            'and perhaps z. Add a header line, or name them, as in columns = ["id", "x", "y"].'
        )
    header = list("xyz"[: table.width - 1])
    header.insert(settings.id_column - 1 if isinstance(settings.id_column, int) else 0, "id")
    return header


def _id_column(table: Table, settings: TableFile) -> int:
    chosen = settings.id_column
    if isinstance(chosen, str):
        return table.require(chosen)
    if chosen is not None:
        if not 1 <= chosen <= table.width:
            raise InputError(
                f"{table.path}: has no column {chosen}. Count id_column from 1 to {table.width}."
            )
        return chosen - 1
    header = table.header or []
    distinct = [
        c for c in range(table.width) if len({row.cells[c] for row in table.rows} - {""}) == len(table.rows)
    ]
    named = [column for name in ID_COLUMNS if (column := table.find(name)) is not None]
    if not named:
        choices = ", ".join(header[column] for column in distinct or range(len(header)))
        raise InputError(f'{table.path}: no column is called "id". Set id_column to one of: {choices}.')
    # A column that is only perhaps the id, such as "mac", yields to one that has no gaps or repeats.
    return next((c for c in named if c in distinct or column_key(header[c]).endswith("id")), named[0])


def _axis_columns(table: Table) -> list[int]:
    if table.find("height", "height_m") is not None and table.find(*_AXES["z"]) is None:
        warnings.warn(
            f'{table.path}: the height is ignored. Call its column "z".', InputWarning, stacklevel=1
        )
    found = {axis: table.find(*names) for axis, names in _AXES.items()}
    for title in table.header or []:
        axis = column_key(title).split("_")[0]
        if axis in found and found[axis] is None:
            raise InputError(
                f'{table.path}: is "{title}" in metres? Convert it if not, and call it "{axis}".'
            )
    columns = [column for column in found.values() if column is not None]
    if columns and None in (found["x"], found["y"]):
        raise InputError(f'{table.path}: a position needs both an "x" and a "y" column. Add the other.')
    return columns


def _value(table: Table, row: Row, key: str, column: int) -> Any:
    cell = row.cells[column]
    if key in _TEXT_KEYS:
        return cell
    if key == "inverted":
        return _TRUTH.get(cell.lower(), cell)
    number = table.number(row, column)
    return int(number) if number.is_integer() else number
