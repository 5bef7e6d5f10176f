"""Numbers as people type them: with a decimal comma, a mark for thousands, or a unit after them."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_WITH_UNIT = re.compile(r"(.*[\d.]) ?((?:[^\W\d_]|[%°]){1,12})")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})


def split_unit(cell: str) -> tuple[str, str] | None:
    """`40 dBm` as its number and its unit, which may be empty. None if it is no number."""
    text = cell.translate(_TYPOGRAPHY)
    for number, unit in [(text, ""), *([found.groups()] if (found := _WITH_UNIT.fullmatch(text)) else [])]:
        if _PLAIN.fullmatch(number) or _GROUPED.fullmatch(number):
            return number, unit
    return None


def split_list(cell: str) -> list[str]:
    """The parts of `[3, 1]`, `(3,5; 1)` or `3 1`."""
    inner = cell.strip("[](){} ")
    separator = ";" if ";" in inner else r",\s+|\s+(?=[-+.\d])" if " " in inner else ","
    return [part.strip() for part in re.split(separator, inner)]


def decimal_marks(cells: Iterable[str], separator: str) -> set[str]:
    """The marks that a table's plain numbers use, or else the one that goes with its separator."""
    clear = (cell for cell in cells if _PLAIN.fullmatch(cell) and not _GROUPED.fullmatch(cell))
    return {mark for cell in clear for mark in ".," if mark in cell} or {"," if separator == ";" else "."}


def to_number(text: str, marks: set[str]) -> float:
    """`text` is a number by `split_unit`. Raises ValueError with what is wrong."""
    if grouped := _GROUPED.fullmatch(text):
        if not _PLAIN.fullmatch(text):
            text = text.replace(grouped[1], "")
        elif grouped[1] not in marks:
            raise ValueError(
                "is ambiguous: its mark could be for decimals or for thousands. "
                "Write 1240 with no mark, or 1.24 or 1.2400 with a decimal point"
            )
    return float(text.replace(",", "."))
