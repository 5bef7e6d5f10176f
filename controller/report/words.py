"""Figures as people say them."""

import math
import re
import shlex
from collections.abc import Iterable, Sequence

from chargectl.config.errors import printable
from chargectl.model.numbers import figure

# The units in which each quantity is shown: the name, the size, and the least value that is shown in it.
# The dashboard is served this same table.
SCALES = {
    "duration": (("days", 86400, 172800), ("h", 3600, 7200), ("min", 60, 120), ("s", 1, -math.inf)),
    "energy": (("MJ", 1e6, 0.9995e6), ("kJ", 1e3, 999.5), ("J", 1, 0.9995), ("mJ", 1e-3, -math.inf)),
    "power": (("W", 1, 0.9995), ("mW", 1e-3, 0.2985e-3), ("µW", 1e-6, -math.inf)),
}


def _scaled(quantity: str, value: float) -> tuple[float, str]:
    """An SI value as a number of the unit that suits it, and that unit."""
    return next((value / size, unit) for unit, size, least in SCALES[quantity] if not value < least)


def duration(seconds: float) -> str:
    count, unit = _scaled("duration", seconds)
    return f"{figure(count, 2)} {unit}"


def energy(joules: float) -> str:
    count, unit = _scaled("energy", joules)
    return f"{figure(count)} {unit}"


def power(watts: float) -> str:
    """With two significant figures, or more if the whole part has more."""
    count, unit = _scaled("power", watts)
    if count >= 9.95 or not count:
        return f"{count:.0f} {unit}"
    return f"{count:.1f} {unit}" if count >= 0.095 else f"{figure(count, 1)} {unit}"


def microwatts(count: float) -> str:
    """Always in µW, for figures that are to be compared."""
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
