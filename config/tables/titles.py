"""What each column is called, once the testbed file has had its say, and which rows it selects."""

from dataclasses import replace

from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.cells import Skipped, TextRow, TextTable, is_number
from chargectl.config.units import EVERY_UNIT, column_key, squashed

_UNNAMED = ("", "-", "_")  # These stand for "none" in `columns`, and in a row of units.


class Titles:
    """`names` are what columns are read as. The table's own header stays, for messages."""

    def __init__(self, table: TextTable, settings: TableSettings, assumed: list[str]) -> None:
        self._table, self.names = table, list(settings.columns or table.header or assumed)
        if len(self.names) != table.width:
            raise InputError(
                f"{table.path}: has {table.width} columns. Give that many names in `columns` or --columns."
            )
        self._given, self.read_as = settings.columns, settings.read_as
        self.unwanted = {n for n, name in enumerate(settings.columns or []) if name in _UNNAMED}
        self.unwanted.update(column for title in settings.ignore for column in self._called(title))
        renamed = {self.require(title): name for title, name in settings.read_as.items()}
        self.selecting = {self.require(title): value for title, value in settings.select.items()}
        self.named_outright = set(renamed)
        self.stated = set(range(table.width)) if settings.columns else set(renamed)
        self.names = [renamed.get(column, name) for column, name in enumerate(self.names)]

    def shown(self, column: int) -> str:
        """What the user calls it: by the header, by `columns`, or else by its number."""
        given = self._given[column] if self._given and not self._table.header else ""
        return self._table.title(column) if given in _UNNAMED else given

    def require(self, title: str) -> int:
        """The column with this title, or this number from 1."""
        found = self._called(title)
        if len(found) > 1:
            raise self._table.repeated_title(title)
        if not found:
            raise InputError(f'{self._table.path}: has no column "{title}". {self.seen()}')
        return found[0]

    def seen(self) -> str:
        titles = self._table.header or self.names
        return f"Its columns are: {', '.join(titles[:16])}{', ...' if len(titles) > 16 else '.'}"

    def _called(self, title: str) -> list[int]:
        for spelt in (str, column_key):
            for titles in (self._table.header or [], self.names):
                if found := [n for n, other in enumerate(titles) if other and spelt(other) == spelt(title)]:
                    return found
        return [int(title) - 1] if title.isdecimal() and 1 <= int(title) <= len(self.names) else []


def with_unit_row(table: TextTable) -> TextTable:
    """A row of units under the header becomes part of it. Its first cell may be a label."""
    first, *others = cells = [cell.strip("([])") for cell in table.rows[0].cells]
    is_label = first in _UNNAMED or column_key(first) in ("unit", "units") or _is_unit(first)
    are_units = any(others) and all(cell in _UNNAMED or _is_unit(cell) for cell in others)
    if not (table.header and len(table.rows) > 1 and is_label and are_units):
        return table
    header = [
        f"{title} ({cell})"
        if _is_unit(cell) and not f"_{column_key(title)}".endswith(f"_{column_key(cell)}")
        else title
        for title, cell in zip(table.header, cells, strict=True)
    ]
    return replace(table, header=header, rows=table.rows[1:])


def _is_unit(cell: str) -> bool:
    return squashed(cell) in EVERY_UNIT and not is_number(cell)


def selected(table: TextTable, wanted: dict[int, str | float]) -> TextTable:
    """Only the rows that have these values in these columns."""

    def has(row: TextRow, column: int, value: str | float) -> bool:
        cell, text = row.cells[column], str(value)
        if is_number(cell) and is_number(text):
            return table.number(row, column) == table.number(row, column, text)
        return cell.casefold() == text.casefold()

    for column, value in wanted.items():
        rows, skipped = list[TextRow](), list(table.skipped)
        for row in table.rows:
            if has(row, column, value):
                rows.append(row)
            else:
                skipped.append(Skipped(row.place, "not selected", ", ".join(row.cells)))
        if not rows:
            values = list(dict.fromkeys(row.cells[column] for row in table.rows))
            raise InputError(
                f'{table.path}: no row has "{value}" in column {table.title(column)}. '
                f"Select one of: {', '.join(values[:16])}."
            )
        table = replace(table, rows=rows, skipped=skipped)
    return table
