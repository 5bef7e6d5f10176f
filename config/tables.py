"""The one reader of users' tables: CSV, TSV, blank-separated text and JSON."""

import csv
import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.text import read_text

MAX_ROWS = 100_000
MAX_COLUMNS = 20_000

_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})


def column_key(header: str) -> str:
    """`Energy (mJ)`, `energy mj` and `ENERGY_MJ` are all `energy_mj`."""
    return re.sub(r"[\W_]+", "_", header.replace("%", " percent").replace("µ", "u").casefold()).strip("_")


@dataclass(frozen=True)
class Row:
    place: str  # the file and line, for messages
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Cells stay text until they are asked for as numbers, so that an id such as 007 survives."""

    path: Path
    header: list[str] | None
    rows: list[Row]
    delimiter: str

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def find(self, *names: str) -> int | None:
        """The column of the first of these names that the header has."""
        header = self.header or []
        for name in names:
            if header.count(name) == 1:
                return header.index(name)
            found = [column for column, title in enumerate(header) if column_key(title) == column_key(name)]
            if len(found) > 1:
                raise InputError(f'{self.path}: two columns are called "{name}". Rename or remove one.')
            if found:
                return found[0]
        return None

    def require(self, *names: str, position: int | None = None) -> int:
        """As `find`. A table with no header has the column at `position`."""
        if self.header is None and position is not None and position < self.width:
            return position
        column = self.find(*names)
        if column is None:
            cure = (
                f"Its columns are: {', '.join(self.header[:16])}. Add or rename one."
                if self.header
                else "Add a header line."
            )
            raise InputError(f'{self.path}: has no column "{names[0]}". {cure}')
        return column

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        text = cell.translate(_TYPOGRAPHY)
        where = f'{row.place}: "{cell[:40]}" in column {self.header[column] if self.header else column + 1}'
        if grouped := _GROUPED.fullmatch(text):
            if not _NUMBER.fullmatch(text):
                text = text.replace(grouped[1], "")
            elif not self._is_decimal(grouped[1]):
                raise InputError(
                    f'{where} is ambiguous: "{grouped[1]}" could mark decimals or thousands. '
                    "Write numbers with a decimal point and no thousands separator."
                )
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise InputError(f"{where} is not a number. Write one such as 1.25, with no unit.")
        return value

    def _is_decimal(self, mark: str) -> bool:
        """Whether the mark in a number like 1,234 is a decimal one, going by the rest of the file."""
        if self._decimal_marks:
            return mark in self._decimal_marks
        return mark == "." or self.delimiter == ";"

    @cached_property
    def _decimal_marks(self) -> set[str]:
        cells = (cell for row in self.rows for cell in row.cells)
        clear = (cell for cell in cells if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell))
        return {mark for cell in clear for mark in ".," if mark in cell}


def read_table(path: Path, known: Collection[str], encoding: str | None = None) -> Table:
    """Read a table that has at least one row. A line with any `known` column name is the header."""
    text = read_text(path, encoding)
    is_json = path.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[\[{\]])", text)
    table = _from_json(path, text) if is_json else _from_lines(path, text, {column_key(k) for k in known})
    if not table.rows:
        raise InputError(f"{path}: has no rows of data. Add a line for each entry.")
    return table


def parse_json(path: Path, text: str, *, as_text: bool = False) -> object:
    """With `as_text`, numbers stay as they were typed."""
    hook = str if as_text else None
    try:
        return json.loads(text, parse_int=hook, parse_float=hook, parse_constant=hook)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not valid JSON ({error.msg}). Mend that line.") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: its JSON is nested too deeply, or has a huge number. Simplify it."
        ) from None


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > 50 * MAX_ROWS:
        raise InputError(
            f"{path}: is over the limit of {MAX_ROWS} rows, {MAX_COLUMNS} columns or {50 * MAX_ROWS} cells. "
            "Is it the right file?"
        )


def _from_json(path: Path, text: str) -> Table:
    entries = parse_json(path, text, as_text=True)
    if isinstance(entries, dict):
        lists = [value for value in entries.values() if isinstance(value, list)]
        if len(lists) == 1:
            entries = lists[0]
        elif all(isinstance(value, dict) for value in entries.values()):
            entries = [{"id": key, **value} for key, value in entries.items()]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f'{path}: should be a list of objects, such as [{{"id": "s1", "x": 1, "y": 2}}].')
    for entry in entries:
        if isinstance(position := entry.pop("position_m", None), list):
            entry.update(zip("xyz", position, strict=False))
    header = list(dict.fromkeys(key for entry in entries for key in entry))
    _check_size(path, len(entries), len(header))
    rows = [
        Row(
            f"{path}: entry {n}",
            ["" if entry.get(key) is None else str(entry[key]).strip() for key in header],
        )
        for n, entry in enumerate(entries, 1)
    ]
    return Table(path, header, rows, ",")


def _from_lines(path: Path, text: str, known: set[str]) -> Table:
    _check_size(path, text.count("\n"), 0)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" ")):
        delimiter, lines[0] = declared[1], ""
    else:
        sample = [line[:20_000] for line in lines if line.strip(_DELIMITERS) and not line.startswith("#")][
            :200
        ]
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(path, sample, candidate))
    rows = list(_split(path, lines, delimiter))
    _check_size(path, len(rows), max((len(row.cells) for row in rows), default=0))
    header, start = _find_header(rows, known)
    rows = [row for row in rows[start:] if not _is_comment(row) and row.cells != header]
    width = len(header) if header else _usual_width(rows)
    for row in rows:
        if len(row.cells) > width:
            raise InputError(
                f"{row.place}: has {len(row.cells)} values where {width} are expected. "
                "Look for a stray separator, or a decimal comma in a comma-separated file."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    return Table(path, header, rows, delimiter)


def _split(path: Path, lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, without their trailing empty cells."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(f"{path}:{reader.line_num}", cells)
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}. Look for an unclosed quote.") from None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_TYPOGRAPHY)))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return (
        first == "#" or first.startswith("# ") or (first[:1] == "#" and not any(map(_is_number, row.cells)))
    )


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fit(path: Path, sample: list[str], delimiter: str) -> tuple[int, bool, int]:
    """How well a delimiter explains the lines: rows with a number, then cells that hold no other one."""
    try:
        rows = [row for row in _split(path, sample, delimiter) if len(row.cells) > 1]
    except InputError:
        return 0, False, 0
    numeric = [row for row in rows if any(map(_is_number, row.cells))]
    whole = not any(re.search(r"[;\t]|^\d+ +[-\d]", cell) for row in numeric for cell in row.cells)
    return len(numeric) + bool(rows), whole and delimiter != " ", -_DELIMITERS.index(delimiter)


def _find_header(rows: list[Row], known: set[str]) -> tuple[list[str] | None, int]:
    """The header, if any, and where the data starts. Titles above the header are passed over."""
    titles = [[row.cells[0].lstrip("# "), *row.cells[1:]] for row in rows[:30]]
    titles = [cells[1:] if row.cells[0] == "#" else cells for row, cells in zip(rows, titles, strict=False)]
    scores = [sum(column_key(cell) in known for cell in cells) * (len(cells) > 1) for cells in titles]
    if any(scores):
        best = scores.index(max(scores))
        # An id or a note in the data can be a column's name by chance.
        if scores[best] > 1 or not any(map(_is_number, titles[best])):
            return titles[best], best + 1
    start = 0
    while start < len(titles) and (len(titles[start]) < 2 or not any(map(_is_number, titles[start]))):
        start += 1
    if start and len(titles[start - 1]) == _usual_width(rows[start:]) and not _is_comment(rows[start - 1]):
        return titles[start - 1], start
    return None, start
