"""One sheet of a workbook, as the text that its cells show."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

from chargectl.config.errors import InputError, suggest
from chargectl.config.tables.numbers import split_unit
from chargectl.config.text import read_bytes

Cells = list[list[str]]


def read_sheet(path: Path, name: str | None, check_size: Callable[[Path, int, int], None]) -> Cells:
    """With no `name`, it is the only one that has data."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    data, tells_merges = read_bytes(path), path.suffix.lower() != ".ods"
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        if name is not None and name not in book.sheet_names:
            raise InputError(f'{path}: has no sheet "{name}". {suggest(name, book.sheet_names)}')
        chosen = shown if name is None else [name]
        sheets = {each: book.get_sheet_by_name(each, load_merged_cells=tells_merges) for each in chosen}
    except CalamineError as error:
        raise InputError(
            f"{path}: cannot be read as a workbook ({error}). Save it again, or as CSV."
        ) from None
    found = {}
    for key, sheet in sheets.items():
        check_size(path, sheet.total_height, sheet.total_width)
        found[key] = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    tables = [key for key, rows in found.items() if any(map(_has_data, rows))] or list(found)[:1]
    if len(tables) != 1:
        raise InputError(
            f'{path}: has the sheets {", ".join(tables)}. Beside `file`, choose one: sheet = "..."'
        )
    cells = found[tables[0]]
    if path.suffix.lower() in (".xlsx", ".xlsm") and cells:
        _add_what_is_shown(cells, data, tables[0])
    merges = tells_merges and sheets[tables[0]].merged_cell_ranges
    for (top, left), (bottom, right) in merges or ():
        if top < len(cells) and _has_data(
            cells[top]
        ):  # A title that is merged over the table stays one cell.
            rows, columns = (
                range(top, min(bottom + 1, len(cells))),
                range(left, min(right + 1, len(cells[0]))),
            )
            for row, column in product(rows, columns):
                cells[row][column] = cells[top][left]
    return cells


def _add_what_is_shown(cells: Cells, data: bytes, name: str) -> None:
    """calamine leaves out errors, formulas that were never worked out, and any unit in a number's format."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it would not write again
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[name]
        for row, stored in zip(cells, sheet.iter_rows(max_col=len(cells[0])), strict=False):
            for column, cell in enumerate(stored):
                if not row[column] and cell.value is not None:
                    row[column] = str(cell.value)
                elif (split_unit(row[column]) or ("", "text"))[1] == "":
                    unit = re.search(r'(%|" ?([^\W\d]+)")$', cell.number_format or "")
                    if unit and unit[2]:
                        row[column] += f" {unit[2]}"
                    elif unit and cell.data_type != "s":
                        row[column] = f"{_text(100 * float(row[column]))}%"


def _has_data(cells: Sequence[str]) -> bool:
    """A sheet of notes has no row with a number beside another cell."""
    return sum(map(bool, cells)) > 1 and any(map(split_unit, cells))


def _text(value: object) -> str:
    """A stored 1.234 gets a fourth decimal, since its point is no mark for thousands."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", f"{value:.15g}") if isinstance(value, float) else str(value)
