"""One efficiency curve from a file, which may hold several. They are never averaged."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeVar

from chargectl.config import units
from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings, section_of
from chargectl.config.tables.account import TableAccount
from chargectl.config.tables.cells import TextRow
from chargectl.config.tables.number_columns import MeasureColumn, measure_of
from chargectl.config.tables.quantities import CURVES, EFFICIENCY, FREQUENCY, LEVEL, OUTPUT
from chargectl.config.tables.sheet import Sheet, TableKind, titled

_FREQUENCY_TOLERANCE = 0.05  # 868 MHz is 5.1% below 915 MHz, and must count as another band.
_AGREEMENT = 0.03  # Efficiencies at one level that are this close are repeated readings of one curve.
# A zigzag is a rise and a fall in efficiency, each by more than this. A real rectifier's curve has one or
# two, whereas several curves that are mixed together have many.
_ZIGZAG, _MOST_ZIGZAGS = 0.05, 2
_BAND = re.compile(r"(\d+(?:[.,]\d+)?)[ _]?([kMG]Hz)|(?<![\d.])(\d{3,5})(?![\d.])", re.IGNORECASE)


_USUAL_TITLES = titled("level_dbm", "efficiency")

Key = TypeVar("Key")


class CurvePoint(NamedTuple):
    dbm: float
    efficiency: float
    row: TextRow


class CurveFile:
    """Its columns are known once it is opened, and its rows once `points` has chosen among them."""

    def __init__(self, settings: TableSettings) -> None:
        section = section_of(Path(settings.file))
        kind = TableKind("a curve", section, CURVES, lambda title: _band_of(title) is not None, _USUAL_TITLES)
        self._sheet = sheet = Sheet(Path(settings.file), settings, kind)
        if not (level := sheet.find(LEVEL)):
            raise sheet.missing("of input power with its unit", "level_dbm")
        self._level, self._frequency = level, sheet.find(FREQUENCY)
        self._single = sheet.find(EFFICIENCY) or sheet.find(OUTPUT)
        self._bands = {} if self._single else self._claim_bands()
        if not self._single and not self._bands:
            raise sheet.missing("that is plainly the one efficiency", "efficiency (%)")

    def account(self) -> TableAccount:
        return self._sheet.account()

    def points(self, frequency_mhz: float) -> dict[float, float]:
        """Efficiency against rising dBm, at the frequency nearest to this one."""
        sheet, values = self._sheet, self._single or self._bands[self._nearest(self._bands, frequency_mhz)]
        if self._frequency:
            frequencies = [self._frequency.value(row) for row in sheet.rows]
            nearest = self._nearest(frequencies, frequency_mhz)
            others = [row for row, mhz in zip(sheet.rows, frequencies, strict=True) if mhz != nearest]
            sheet.skip(others, "for another frequency")
        if self._bands:
            sheet.skip([row for row in sheet.rows if not row.cells[values.column]], "for another frequency")
        sheet.skip([row for row in sheet.rows if self._level.value(row) == 0], "no input power")
        points = sorted((self._point(row, values) for row in sheet.rows), key=lambda point: point.dbm)
        self._refuse_several(points)
        at_level = _grouped((point.dbm, point) for point in points)
        if len(at_level) < len(points):
            sheet.notes.append("Where a level is repeated, the readings agree, and their mean is taken.")
        return {dbm: fmean(point.efficiency for point in same) for dbm, same in at_level.items()}

    def _point(self, row: TextRow, values: MeasureColumn) -> CurvePoint:
        if (watts := self._level.value(row)) < 0:
            raise InputError(f"{self._sheet.table.where(row, self._level.column)} is negative. Is it in dBm?")
        value = values.value(row)
        return CurvePoint(
            round(10 * math.log10(watts / 1e-3), 9),
            value / watts if values.quantity is OUTPUT else value,
            row,
        )

    def _claim_bands(self) -> dict[float, MeasureColumn]:
        """Columns of efficiency with a frequency in their titles, such as `PCE 915 MHz (%)`."""
        sheet, bands = self._sheet, dict[float, MeasureColumn]()
        for column in sheet.free():
            if band := _band_of(sheet.titles.names[column]):
                mhz, title = band
                measure = measure_of(sheet.table, column, EFFICIENCY, title)
                if mhz in bands or not measure:
                    return {}
                bands[mhz] = measure
                name = f"efficiency at {mhz:g} MHz"
                sheet.adopt(
                    measure,
                    name,
                    is_plain=units.squashed(sheet.titles.names[column]).startswith(units.squashed(name)),
                    read_as=name,
                )
        return bands

    def _nearest(self, frequencies: Iterable[float], wanted: float) -> float:
        nearest = min(frequencies, key=lambda frequency: abs(frequency - wanted))
        if abs(nearest - wanted) > _FREQUENCY_TOLERANCE * wanted:
            raise InputError(
                f"{self._sheet.path}: has no curve near the testbed's {wanted:.0f} MHz (the nearest is "
                f"{nearest:g}). Check [radio], or use a curve for this band."
            )
        self._sheet.notes.append(f"The curve for {nearest:g} MHz is used.")
        return nearest

    def _refuse_several(self, points: list[CurvePoint]) -> None:
        """Raises if the points are of several curves. Columns under `ignore` count only if points clash."""
        sheet, clash = self._sheet, _clash(points)
        columns = sheet.free() + (sorted(sheet.titles.unwanted) if clash else [])
        if telling := [column for column in columns if _separates_curves(points, column)]:
            names = " and ".join(f'"{sheet.titles.shown(column)}"' for column in telling)
            values = list(dict.fromkeys(sheet.cells(telling[0])))
            raise InputError(
                f"{sheet.path}: holds several curves, told apart by the column {names} "
                f"({', '.join(values[:8])}). Keep one, or choose it in {sheet.kind.section}: "
                f'select = {{ "{sheet.titles.shown(telling[0])}" = "{values[0]}" }}'
            )
        if clash:
            first, second = clash
            differing = [n for n in columns if first.row.cells[n] != second.row.cells[n]]
            names = ", ".join(f'"{sheet.titles.shown(column)}"' for column in differing)
            hint = f"Those rows differ in {names}. " if names else ""
            raise InputError(
                f"{second.row.place}: gives {second.efficiency:.0%} at {second.dbm:.3g} dBm, and "
                f"{first.row.place} gives {first.efficiency:.0%} at {first.dbm:.3g} dBm, so the file "
                f"seems to hold several curves. {hint}Keep one curve."
            )


def _band_of(title: str) -> tuple[float, str] | None:
    """The MHz in the title of a column of efficiency, and the title without them."""
    if not (band := _BAND.search(title)):
        return None
    rest = re.sub(r"(?i)(?<![a-z])at(?![a-z])", "", title.replace(band[0], " "))
    if band[2] and units.squashed(rest) in ("", *units.SHARE):
        rest = f"efficiency {rest}"
    if not EFFICIENCY.match(rest)[0]:
        return None
    unit = units.FREQUENCY[(band[2] or "MHz").lower()]
    return unit.convert(float((band[1] or band[3]).replace(",", ".")), FREQUENCY.unit), rest


def _grouped(pairs: Iterable[tuple[Key, CurvePoint]]) -> dict[Key, list[CurvePoint]]:
    groups = defaultdict(list)
    for key, point in pairs:
        groups[key].append(point)
    return groups


def _separates_curves(points: list[CurvePoint], column: int) -> bool:
    """Whether the column's values sort the points into sweeps that disagree where they overlap."""
    sweeps = list(_grouped((point.row.cells[column], point) for point in points).values())
    if not all(point.row.cells[column] and len(sweep) > 1 for sweep in sweeps for point in sweep):
        return False
    for first, second in pairwise(sweeps):
        low, high = max(first[0].dbm, second[0].dbm), min(first[-1].dbm, second[-1].dbm)
        levels = sorted(point.dbm for point in first + second if low <= point.dbm <= high)
        gaps = [_efficiency_at(dbm, first) - _efficiency_at(dbm, second) for dbm in levels]
        # Two samplings of one bent curve lie above each other in turn, so neighbouring gaps cancel.
        if low < high and fmean(abs(a + b) / 2 for a, b in pairwise(gaps)) > _AGREEMENT:
            return True
    return False


def _efficiency_at(dbm: float, sweep: list[CurvePoint]) -> float:
    low, high = next((low, high) for low, high in pairwise(sweep) if dbm <= high.dbm)
    return low.efficiency + (high.efficiency - low.efficiency) * (dbm - low.dbm) / (high.dbm - low.dbm or 1)


def _clash(points: list[CurvePoint]) -> tuple[CurvePoint, CurvePoint] | None:
    """Two points that cannot lie on one curve: they differ at one level, or are part of a zigzag."""
    for same in _grouped((point.dbm, point) for point in points).values():
        lowest, *_, highest = sorted(same * 2, key=lambda point: point.efficiency)
        if highest.efficiency - lowest.efficiency > _AGREEMENT:
            return lowest, highest
    steps = [(first, second, second.efficiency - first.efficiency) for first, second in pairwise(points)]
    turns = [
        (first, second)
        for (first, second, rise), (_, _, then) in pairwise(steps)
        if rise * then < 0 and min(abs(rise), abs(then)) > _ZIGZAG
    ]
    return turns[0] if len(turns) > max(_MOST_ZIGZAGS, len(points) // 4) else None
