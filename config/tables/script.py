"""A script's file: a table with the columns `on` and `periods`."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from chargectl.config.errors import InputError, suggest
from chargectl.config.tables.cells import TextRow, TextTable
from chargectl.config.tables.formats import read_table

_COLUMNS = ("on", "periods")
_MOST_PERIODS = 10**9
_MOST_PROBLEMS = 20


@dataclass(frozen=True)
class ScriptRow:
    on: tuple[str, ...]
    periods: int


def read_script(path: Path, charger_ids: Sequence[str]) -> list[ScriptRow]:
    """Any other columns are the user's notes, and are ignored."""
    table = read_table(path, lambda title: title.strip().lower() in _COLUMNS)
    titles = [title.strip().lower() for title in table.header or []]
    if any(titles.count(title) != 1 for title in _COLUMNS):
        raise InputError(
            f"{path}: a script needs one column called on and one called periods. "
            "Begin it with the line: on,periods"
        )
    rows, problems = [], [skipped.warning for skipped in table.skipped if skipped.warning]
    for row in table.rows:
        try:
            on = _chargers(row, titles.index("on"), charger_ids)
            rows.append(ScriptRow(on, _periods(table, row, titles.index("periods"))))
        except InputError as error:
            problems += error.problems
            if len(problems) >= _MOST_PROBLEMS:
                break
    if problems:
        raise InputError(*problems)
    return rows


def _chargers(row: TextRow, column: int, ids: Sequence[str]) -> tuple[str, ...]:
    try:
        names = [row.cells[column]] if row.cells[column] in ids else shlex.split(row.cells[column])
    except ValueError as error:
        raise InputError(f"{row.place}: {error} in the column on. Mend its quotes.") from None
    for name in names:
        if name not in ids:
            raise InputError(
                f'{row.place}: there is no charger "{name}". {suggest(name, ids)} '
                "Put blanks between ids, and leave the cell empty for all off."
            )
    return tuple(charger for charger in ids if charger in names)


def _periods(table: TextTable, row: TextRow, column: int) -> int:
    try:
        periods = table.number(row, column)
    except InputError:
        periods = 0.0
    if not periods.is_integer() or not 1 <= periods <= _MOST_PERIODS:
        raise InputError(f"{table.where(row, column)} should be a whole number of periods, from 1.")
    return int(periods)
