"""A table's titles and its rows of data, apart from what stands above and between them."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.tables.account import Skipped
from chargectl.config.tables.grid import Grid, Row
from chargectl.config.tables.numbers import split_unit

_SEARCHED_ROWS = 30  # A header is not looked for below a longer preamble.


def split_header(
    path: Path, grid: Grid, is_known: Callable[[str], bool]
) -> tuple[list[str] | None, list[Row], list[Skipped]]:
    """The header is the row with the most known titles, or else the first that has only words.

    Every row of data comes back with a cell for each column.
    """
    top = [_titles(row, grid) for row in grid.rows[:_SEARCHED_ROWS]]
    widths = Counter(len(row.cells) for row in grid.rows if not row.is_comment)
    width = max(widths, key=lambda each: (widths[each], each), default=0)

    def score(number: int) -> tuple[int, bool]:
        cells, is_plain = top[number], not grid.rows[number].is_comment
        if any(_is_number(cell) and not is_known(cell) for cell in cells) or len(cells) < min(width, 2):
            return 0, False
        is_first = not any(_has_number(row) and not row.is_comment for row in grid.rows[:number])
        known = sum(map(is_known, filter(None, cells))) if is_first or len(cells) >= width else 0
        could_be_one = is_plain and is_first and len(cells) >= width
        return known if is_plain or 2 * known > len(cells) else 0, could_be_one

    best = max(range(len(top)), key=score, default=0)
    header = top[best] if top and any(score(best)) else None
    start = best + 1 if header else next((n for n, row in enumerate(grid.rows) if _has_number(row)), 0)
    skipped = [
        Skipped(row.place, "a title", " ".join(row.cells)) for row in grid.rows[: start - bool(header)]
    ]
    for row in grid.rows[:best] if header else ():
        if (
            len(row.cells) == len(top[best]) > 2
            and all(map(_is_number, row.cells[1:]))
            and not row.is_comment
        ):
            raise InputError(f"{row.place}: is a row of data above the header. Move it down, or remove it.")
    numbered = [row for row in grid.rows[start:] if _has_number(row)]  # The last may be of totals.
    are_ids = all(row.is_comment for row in numbered[: max(len(numbered) - 1, 2)])
    are_ids &= any(re.fullmatch(r"#\w+", row.cells[0]) for row in grid.rows[start:])  # as in #1, #2, #3
    rows = []
    for row in grid.rows[start:]:
        if row.cells == header or (row.is_comment and not (are_ids and _has_number(row))):
            skipped.append(
                Skipped(row.place, "a comment" if row.is_comment else "the header", " ".join(row.cells))
            )
        else:
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: has no rows of data. Add a line for each entry.")
    width = len(header) if header else width or len(rows[0].cells)
    for row in rows:
        if len(row.cells) > width or (len(row.cells) < width and grid.separator == " " and _has_number(row)):
            raise InputError(
                f"{row.place}: has {len(row.cells)} values where {width} are expected. Look for a missing "
                "value, a stray separator, or a decimal comma in a comma-separated file."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    return header, rows, skipped


def _titles(row: Row, grid: Grid) -> list[str]:
    """A header may be written as a comment."""
    first = row.cells[0].lstrip("#%/ ") if row.is_comment else row.cells[0]
    return [first, *row.cells[1:]] if first or grid.separator != " " else row.cells[1:]


def _is_number(cell: str) -> bool:
    return (split_unit(cell) or ("", "text"))[1] == ""


def _has_number(row: Row) -> bool:
    return any(map(split_unit, row.cells))
