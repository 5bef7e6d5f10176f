"""Where a table's rows stand: by x, y and z, by one column that lists them, or by latitude and longitude."""

import math
from collections.abc import Sequence

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import TextRow, split_list
from chargectl.config.tables.number_columns import MeasureColumn
from chargectl.config.tables.quantities import Quantity
from chargectl.config.tables.sheet import Sheet
from chargectl.config.units import column_key

PLACE_KEYS = ("x", "y", "z", "position", "altitude", "latitude", "longitude")

_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # WGS 84
_WIDEST_DEG = 0.01  # listed coordinates that are all this close together are degrees, not metres
_FURTHEST_M = 100_000.0  # No testbed is this wide, so a row that is further from the origin is a mistake.


class Positions:
    def __init__(self, sheet: Sheet, origin_deg: Sequence[float] | None) -> None:
        self._sheet, self.origin_deg = sheet, origin_deg
        self._quantities: dict[str, Quantity] = {q.key: q for q in sheet.kind.quantities}
        self._plane = self._pair("x", "y")
        self._globe = [] if self._plane else self._pair("latitude", "longitude")
        self._listed = (
            None if self._plane or self._globe or not self._lists_positions() else self._find("position")
        )
        self.found = bool(self._plane or self._listed or self._globe)
        self._refuse_listed_degrees()
        # A charger's height bears on exposure, so that column is never passed over.
        self._is_vital = sheet.kind.holds == "chargers"
        self._height = self._find_height() if self.found else None
        self._refuse_unknown_units()
        self._refuse_half_given_units(*self._plane, self._height)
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
        if self._height and row.cells[self._height.column] and len(position) == 2:
            position.append(self._height.value(row))
        return position

    def _find(self, key: str) -> MeasureColumn | None:
        return self._sheet.find(self._quantities[key])

    def _find_height(self) -> MeasureColumn | None:
        keys = ("z", "altitude") if self._globe else ("z",)
        return next(
            filter(
                None, (self._sheet.find(self._quantities[key], optional=not self._is_vital) for key in keys)
            ),
            None,
        )

    def _pair(self, first: str, second: str) -> list[MeasureColumn]:
        pair = [measure for key in (first, second) if (measure := self._find(key))]
        if len(pair) != 1:
            return pair
        lacking, names = second if pair[0].quantity.key == first else first, self._sheet.titles.names
        if first == "x" and pair[0].quantity.is_plain(names[pair[0].column]):
            raise self._sheet.missing(f'"{lacking}", and a position needs both {first} and {second}', lacking)
        self._sheet.pass_over(pair[0].column, f"A position needs a column for {lacking} too.")
        return []

    def _lists_positions(self) -> bool:
        """Whether some cell lists coordinates. A column called `location` may just hold a room's number."""
        sheet, position = self._sheet, self._quantities["position"]
        named = (column for column in sheet.free() if position.match(sheet.titles.names[column])[0])
        return any(len(split_list(cell)) > 1 for column in named for cell in sheet.cells(column))

    def _refuse_unknown_units(self) -> None:
        sheet = self._sheet
        unread = {"z"} if self.found else {"x", "y", "z"}
        if self.found and not self._is_vital:
            return
        for column in sheet.free():
            axis, *rest = column_key(sheet.titles.names[column]).split("_")
            if rest and axis in unread - ({"z"} if self._height else set()):
                raise InputError(
                    f'{sheet.path}: is "{sheet.titles.shown(column)}" in metres? Give it a title such as '
                    f'"{axis} (m)" or "{axis} (cm)", or list it under `ignore` in {sheet.kind.section}.'
                )

    def _refuse_half_given_units(self, *measures: MeasureColumn | None) -> None:
        """In `x (cm), y, z`, the unit may well be meant for all three."""
        others = [m.titled for m in self._plane if m.titled and m.titled != m.quantity.unit]
        for measure in filter(None, measures):
            if others and measure.otherwise and measure.filled:
                title = self._sheet.titles.shown(measure.column)
                doubt = (
                    f'Is "{title}" in metres, or in {others[0].name} like its neighbour? '
                    f'Put the unit in its title, as in "{title} ({others[0].name})".'
                )
                if measure is not self._height or self._is_vital or column_key(title) == "z":
                    raise InputError(f"{self._sheet.path}: {doubt}")
                self._sheet.pass_over(measure.column, doubt)
                self._height = None

    def _refuse_listed_degrees(self) -> None:
        """Some write the latitude first and some the longitude, so a list of degrees cannot be read."""
        if not (listed := self._listed) or listed.titled:
            return
        places = {tuple(listed.values(row)[:2]) for row in listed.filled}
        are_close = len(places) > 1 and all(
            max(axis) - min(axis) < _WIDEST_DEG for axis in zip(*places, strict=False)
        )
        if are_close or "gps" in self._sheet.titles.names[listed.column].lower():
            raise InputError(
                f'{self._sheet.path}: "{self._sheet.titles.shown(listed.column)}" seems to hold degrees. '
                'Split it into the columns latitude and longitude; or for metres, call it "position (m)".'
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
