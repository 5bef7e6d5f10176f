"""Figures as people say them."""

import math
import re
import shlex
from collections.abc import Iterable, Sequence

from chargectl.config.errors import printable
from chargectl.model.figures import figure

# Each with its size, and the least that is told in it. Harvests under 0.3 mW read best in µW.
_POWER_UNITS = (("W", 1.0, 0.9995), ("mW", 1e-3, 0.2985e-3), ("µW", 1e-6, -math.inf))


def duration(seconds: float) -> str:
    for unit, size, below in (("s", 1, 120), ("min", 60, 120), ("h", 3600, 48)):
        if (count := seconds / size) < below:
            return f"{figure(count, 2)} {unit}"
    return f"{seconds / 86400:.1f} days"


def energy(joules: float) -> str:
    for unit, size in (("MJ", 1e6), ("kJ", 1e3), ("J", 1.0)):
        if joules >= size * 0.9995:
            return f"{figure(joules / size)} {unit}"
    return f"{figure(joules * 1e3)} mJ"


def power(watts: float) -> str:
    """Two significant figures, or all of the whole ones."""
    unit, size = next((unit, size) for unit, size, least in _POWER_UNITS if not watts < least)
    count = watts / size
    if count >= 9.95 or not count:
        return f"{count:.0f} {unit}"
    return f"{count:.1f} {unit}" if count >= 0.095 else f"{figure(count, 1)} {unit}"


def microwatts(count: float) -> str:
    """In one unit, for figures that are to be compared."""
    return f"{figure(count, 2)} µW"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def spaced(ids: Iterable[str]) -> str:
    """Ids with blanks between. One that holds a blank or a quote is quoted, as a table of sets has it."""
    return " ".join(shlex.quote(name) if re.search(r"""[\s'"]""", name) else name for name in ids)


def some(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def left_to_json(count: int, shown: int, what: str = "") -> list[str]:
    """The line under a table that has been cut short, if it has."""
    more = f"{count - shown} more {what}".strip()
    return [f"... and {more}, which --json lists"] if count > shown else []


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Aligned columns. The last may run on."""
    cells = [
        list(header),
        *([printable("-" if cell is None else cell, 100_000) for cell in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
