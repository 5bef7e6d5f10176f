"""Where a table's rows stand: by x, y and z, by one column that lists them, or by latitude and longitude."""

import math
import re
from collections.abc import Sequence

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import TextRow, split_list
from chargectl.config.tables.number_columns import MeasureColumn
from chargectl.config.tables.quantities import Quantity
from chargectl.config.tables.sheet import Sheet
from chargectl.config.units import column_key

PLACE_KEYS = ("x", "y", "z", "position", "altitude", "latitude", "longitude")

_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # WGS 84
_OTHER_LENGTH = re.compile(r"(?<!\d )\b([cm]m|(centi|milli)met(re|er)s|ft|feet|inches)\b")
_FURTHEST_M = 100_000.0  # No testbed is this wide, so a row that is further from the origin is a mistake.


class Positions:
    def __init__(self, sheet: Sheet, origin_deg: Sequence[float] | None) -> None:
        self._sheet, self.origin_deg = sheet, origin_deg
        self._quantities: dict[str, Quantity] = {q.key: q for q in sheet.kind.quantities}
        self._plane = self._pair("x", "y")
        self._listed = None if self._plane or not self._lists_positions() else self._find("position")
        self._globe = [] if self._plane or self._listed else self._pair("latitude", "longitude")
        self.found = bool(self._plane or self._listed or self._globe)
        self._height = (
            (self._find("z") or (self._find("altitude") if self._globe else None)) if self.found else None
        )
        self._refuse_unknown_units()
        self._refuse_half_given_units()
        self._doubt_metres()
        if not self.found:
            sheet.notes.append(f"No position is read, since no columns are x and y. {sheet.titles.seen()}")

    def of(self, row: TextRow) -> list[float] | None:
        """In metres. None for a row that leaves it out."""
        measures = self._plane or self._globe or ([self._listed] if self._listed else [])
        if not any(row.cells[measure.column] for measure in measures):
            return None
        position = self._listed.values(row) if self._listed else [m.value(row) for m in measures]
        if self._globe:
            position = self._local(row, *position)
        if self._height and row.cells[self._height.column]:
            position.append(self._height.value(row))
        return position

    def _find(self, key: str) -> MeasureColumn | None:
        return self._sheet.find(self._quantities[key])

    def _pair(self, first: str, second: str) -> list[MeasureColumn]:
        pair = [measure for key in (first, second) if (measure := self._find(key))]
        if len(pair) == 1:
            lacking = second if pair[0].quantity.key == first else first
            raise self._sheet.missing(f'"{lacking}", and a position needs both {first} and {second}', lacking)
        return pair

    def _lists_positions(self) -> bool:
        """Whether some cell lists coordinates. A column called `location` may just hold a room's number."""
        sheet, position = self._sheet, self._quantities["position"]
        named = (column for column in sheet.free() if position.match(sheet.titles.names[column])[0])
        return any(len(split_list(cell)) > 1 for column in named for cell in sheet.cells(column))

    def _refuse_unknown_units(self) -> None:
        sheet = self._sheet
        unread = {"z"} if self.found else {"x", "y", "z"}
        for column in sheet.free():
            axis, *rest = column_key(sheet.titles.names[column]).split("_")
            if rest and axis in unread - ({"z"} if self._height else set()):
                raise InputError(
                    f'{sheet.path}: is "{sheet.titles.shown(column)}" in metres? Give it a title such as '
                    f'"{axis} (m)" or "{axis} (cm)", or list it under `ignore` in {sheet.kind.section}.'
                )

    def _refuse_half_given_units(self) -> None:
        """In `x (cm), y, z`, the unit may well be meant for all three."""
        others = [m.titled for m in self._plane if m.titled and m.titled != m.quantity.unit]
        for measure in filter(None, (*self._plane, self._height)):
            if others and measure.otherwise and measure.filled:
                title = self._sheet.titles.shown(measure.column)
                raise InputError(
                    f'{self._sheet.path}: is "{title}" in metres, or in {others[0].name} like its neighbour? '
                    f'Put the unit in its title, as in "{title} ({others[0].name})".'
                )

    def _doubt_metres(self) -> None:
        """Warns if positions are read as metres, while a title or a comment mentions another unit."""
        if any(measure.otherwise for measure in self._plane):
            for row in self._sheet.skipped:
                if row.why in ("a title", "a comment") and (unit := _OTHER_LENGTH.search(row.text)):
                    self._sheet.warnings.append(
                        f"{row.place}: speaks of {unit[0]}, but positions are read as metres. Put the unit "
                        'in the header, as in "x (cm)" or "x (m)".'
                    )

    def _local(self, row: TextRow, latitude: float, longitude: float) -> list[float]:
        """Metres east and north of the origin, on the plane that touches the Earth there."""
        if abs(latitude) > 90 or abs(longitude) > 360:
            raise InputError(
                f"{row.place}: is not a latitude and a longitude. Write them as decimal degrees."
            )
        self.origin_deg = origin = self.origin_deg or [latitude, longitude]
        flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(origin[0])) ** 2
        parallel_m = _EQUATOR_M / math.sqrt(flattening) * math.cos(math.radians(origin[0]))
        meridian_m = _EQUATOR_M * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
        east = math.radians((longitude - origin[1] + 180) % 360 - 180) * parallel_m
        north = math.radians(latitude - origin[0]) * meridian_m
        if math.hypot(east, north) > _FURTHEST_M:
            raise InputError(
                f"{row.place}: is {math.hypot(east, north) / 1e3:.0f} km from the origin at {list(origin)}. "
                "Check both, and that latitude and longitude are not swapped."
            )
        return [round(east, 6), round(north, 6)]

    @property
    def in_degrees(self) -> bool:
        return bool(self._globe)
