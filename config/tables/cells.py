"""A table as rows of text, and the numbers in its cells."""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from chargectl.config.errors import InputError

MAX_ROWS = 100_000
MAX_COLUMNS = 20_000
MAX_CELLS = 5_000_000

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_MEASURE = re.compile(r"(.*[\d.]) ?((?:[^\W\d_]|[%°]){1,12})")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})


def is_number(cell: str) -> bool:
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def split_unit(cell: str) -> tuple[str, str]:
    """`40 dBm` as its number and its unit. Any other cell comes back whole, with no unit."""
    measure = _MEASURE.fullmatch(cell.translate(_TYPOGRAPHY)) if not cell[-1:].isdigit() else None
    return (measure[1], measure[2]) if measure and is_number(measure[1]) else (cell, "")


def split_list(cell: str) -> list[str]:
    """The parts of `[3, 1]`, `(3,5; 1)` or `3 1`."""
    inner = cell.strip("[](){} ")
    separator = ";" if ";" in inner else r",\s+|\s+(?=[-+.\d])" if " " in inner else ","
    return [part.strip(" \"'") for part in re.split(separator, inner)]


def holds_number(cell: str) -> bool:
    """Whether it is a number, a number with a unit, or a list of numbers."""
    return is_number(split_unit(cell)[0]) or all(is_number(split_unit(part)[0]) for part in split_list(cell))


def check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path}: is over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or {MAX_CELLS} cells. "
            "Is it the right file?"
        )


@dataclass(frozen=True)
class TextRow:
    place: str  # the file and line, for messages
    cells: list[str]


@dataclass(frozen=True)
class Skipped:
    """A row that is not read as data."""

    place: str
    why: str
    text: str
    warning: str | None = None  # given if the row may have been meant as data


@dataclass(frozen=True)
class TextTable:
    """Cells stay text until they are asked for as numbers, so that an id such as 007 survives."""

    path: Path
    header: list[str] | None
    rows: list[TextRow]
    delimiter: str
    skipped: list[Skipped] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def title(self, column: int) -> str:
        """The column's title in the header, or else its number from 1."""
        return (self.header and self.header[column]) or str(column + 1)

    def where(self, row: TextRow, column: int) -> str:
        return f'{row.place}: "{row.cells[column][:40]}" in column {self.title(column)}'

    def repeated_title(self, title: str) -> InputError:
        return InputError(f'{self.path}: two columns are called "{title}". Rename or remove one.')

    def number(self, row: TextRow, column: int, part: str | None = None) -> float:
        """The number in a cell, or in the given part of it."""
        text = (row.cells[column] if part is None else part).translate(_TYPOGRAPHY)
        if grouped := _GROUPED.fullmatch(text):
            if not _NUMBER.fullmatch(text):
                text = text.replace(grouped[1], "")
            elif grouped[1] not in (self._decimal_marks or (".," if self.delimiter == ";" else ".")):
                raise self.ambiguous(row, column)
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.where(row, column)} is not a number. Write one such as 1.25.")
        return value

    def could_be_thousands(self, text: str) -> bool:
        """Whether it is like 1.240, and no other number in the file shows what such a mark means."""
        return bool(_GROUPED.fullmatch(text) and _NUMBER.fullmatch(text)) and not self._decimal_marks

    def ambiguous(self, row: TextRow, column: int) -> InputError:
        return InputError(
            f"{self.where(row, column)} is ambiguous: its mark could be for decimals or for thousands. "
            "Write 1240 with no mark, or 1.24 or 1.2400 with a decimal point."
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        cells = (cell for row in self.rows for cell in row.cells)
        clear = (cell for cell in cells if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell))
        return {mark for cell in clear for mark in ".," if mark in cell}
