"""A user's file as rows of text, whether it is delimited text, JSON or a workbook."""

import csv
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.workbook import read_sheet
from chargectl.config.text import parse_json, read_text

MAX_ROWS, MAX_CELLS = 100_000, 5_000_000

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SAMPLE = 20_000  # characters, which are enough to tell the separator
_COMMENT = re.compile(r"\s*(#|//|% )")
_RULE = re.compile(r"[-=:|+\s]*|```\w*")  # an empty line, or a rule or a fence of Markdown


class Row(NamedTuple):
    place: str
    cells: list[str]  # with no empty one at the end
    is_comment: bool = False


class Grid(NamedTuple):
    rows: list[Row]  # none is empty
    separator: str  # "" where numbers were stored as numbers, so that their marks are beyond doubt
    is_workbook: bool = False


def read_grid(path: Path, settings: TableSettings) -> Grid:
    if path.suffix.lower() in _WORKBOOKS:
        sheet = enumerate(read_sheet(path, settings.sheet, _check_size), 1)
        rows = [_row(f"{path}:{number}", cells, cells[0].startswith("# ")) for number, cells in sheet]
        grid = Grid(rows, "", is_workbook=True)
    elif path.suffix.lower() in (".yml", ".yaml", ".toml", ".xml", ".html"):
        raise InputError(f"{path}: {path.suffix} is not read as a table. Save it as CSV, JSON or a workbook.")
    elif re.match(r"\s*(\{|\[\s*[\[{\]])", text := read_text(path, settings.encoding)):
        grid = Grid(list(_json_rows(path, parse_json(path, text, as_text=True))), "")
    else:
        _check_size(path, text.count("\n"), 0)
        grid = _delimited(path, text)
    _check_size(path, len(grid.rows), max((len(row.cells) for row in grid.rows), default=0))
    return grid._replace(rows=[row for row in grid.rows if row.cells])


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS + 1 or rows * columns > MAX_CELLS:
        raise InputError(f"{path}: is over the limit of {MAX_ROWS} rows or {MAX_CELLS} cells. Split it.")


def _row(place: str, cells: list[str], is_comment: bool = False) -> Row:
    """A spreadsheet is told to keep leading zeros by ="007"."""
    cells = [" ".join(cell.strip().split("\n")) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(place, [cell[2:-1] if re.fullmatch('=".*"', cell) else cell for cell in cells], is_comment)


def _delimited(path: Path, text: str) -> Grid:
    import clevercsv

    lines = ["" if _RULE.fullmatch(line[:_SAMPLE]) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        sample = "\n".join(line for line in lines if line and not _COMMENT.match(line)) or text
        dialect = clevercsv.Detector().detect(sample[:_SAMPLE], delimiters=list(",;\t| "))
        separator = (dialect and dialect.delimiter) or ","
    if separator == " ":  # A unit in brackets belongs to the title before it.
        lines = [re.sub(r" ([(\[])", r"\1", " ".join(line.split())) for line in lines]
    # A lone quote in a comment must not open a cell.
    lines = [line.replace('"', "") if _COMMENT.match(line) else line for line in lines]
    reader = csv.reader((f"{line}\n" for line in [*lines, ""]), delimiter=separator, skipinitialspace=True)
    rows, first = [], 0
    try:
        for cells in reader:
            below = lines[first + 1 : reader.line_num]
            if below and (
                reader.line_num > len(lines)
                or any("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 2) for cell in cells)
            ):
                raise csv.Error("a quote is opened and not closed, so it would swallow the rows below")
            is_comment = first < len(lines) and bool(_COMMENT.match(lines[first]))
            rows.append(_row(f"{path}:{first + 1}", cells, is_comment))
            first = reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}:{first + 1}: {error}. Close any quote, or remove it.") from None
    return Grid(rows, separator)


def _json_rows(path: Path, entries: Any) -> Iterator[Row]:
    """The entries may be keyed by id, or wrapped in an object, whose other keys are then columns too."""
    beside = {}
    if isinstance(entries, dict):
        if len(lists := [key for key, value in entries.items() if isinstance(value, list)]) == 1:
            entries, beside = entries.pop(lists[0]), _flattened(entries)
        elif all(isinstance(value, dict) for value in entries.values()):
            entries = [{"id": key, **value} for key, value in entries.items()]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f'{path}: should be a list of objects, such as [{{"id": "s1", "x": 1, "y": 2}}].')
    flat = list(map(_flattened, entries))
    titles = list(dict.fromkeys(key for entry in [*flat, beside] for key in entry))
    _check_size(path, len(flat), len(titles))
    yield Row(str(path), titles)
    for number, entry in enumerate(flat, 1):
        yield _row(f"{path}: entry {number}", [entry.get(key, beside.get(key, "")) for key in titles])


def _flattened(entry: dict[str, Any]) -> dict[str, str]:
    """`{"position": {"x": 1}}` has the column `x`, and a list has its items with blanks between."""
    cells: dict[str, str] = {}
    for key, value in entry.items():
        if isinstance(value, dict):
            prefix = "" if key == "position" else f"{key}."
            cells |= {prefix + inner: str(each) for inner, each in value.items()}
        elif isinstance(value, list):
            cells[key] = shlex.join(map(str, value))
        else:
            cells[key] = "" if value is None else str(value)
    return cells
