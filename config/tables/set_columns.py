"""The columns of a table of sets: one of charger ids, and one for each sensor."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from chargectl.config import units
from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings, section_of
from chargectl.config.tables.cells import TextTable
from chargectl.config.tables.number_columns import MeasureColumn
from chargectl.config.tables.quantities import Quantity
from chargectl.config.tables.sheet import Sheet, TableKind
from chargectl.config.units import column_key

PER_PERIOD = Quantity("energy_mj", "value", units.ENERGY, "mj", implied=True)
RATE = Quantity("power_mw", "value", units.POWER, "mw")  # the power that goes into the store

_SET_TITLES = ("set", "chargers", "on", "chargers_on")
_WITH_UNIT = re.compile(r"(.+?)(?:_in)?_([^_]+)(?:_(?:per_|a_)?period)?")


class SetFile:
    def __init__(self, settings: TableSettings, sensor_ids: Sequence[str]) -> None:
        keys = {*_SET_TITLES, *map(column_key, sensor_ids)}

        def known(title: str) -> bool:
            return column_key(title) in keys or _split(title)[0] in keys

        section = section_of(Path(settings.file))
        self.sheet = sheet = Sheet(
            Path(settings.file), settings, TableKind("sets", section, (), known, _no_header)
        )
        # The columns are indexed three ways: by exact title, by `column_key`, and by that without its unit.
        self._by_title: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
        for column in sheet.free():
            title = sheet.titles.names[column]
            for index, key in zip(self._by_title, (title, column_key(title), _split(title)[0]), strict=True):
                index[key].append(column)
        ids = set(sensor_ids)
        titles = [
            title
            for title in _SET_TITLES
            if title in self._by_title[1] and (title == "set" or title not in ids)
        ]
        self.sets = self._column(titles[0] if titles else "set")[0]
        sheet.claim(self.sets, "set")
        self.measures = [self._measure(sensor) for sensor in sensor_ids]

    def _column(self, name: str) -> tuple[int, bool]:
        """The column with this title, and whether a unit follows the name in it."""
        exact, loose, with_unit = self._by_title
        for index, key in ((exact, name), (loose, column_key(name)), (with_unit, column_key(name))):
            if len(found := index.get(key, [])) > 1:
                raise self.sheet.table.repeated_title(name)
            if found:
                return found[0], index is with_unit
        raise self.sheet.missing(f'"{name}"', name)

    def _measure(self, sensor: str) -> MeasureColumn:
        sheet, (column, has_unit) = self.sheet, self._column(sensor)
        title = f"value {_split(sheet.titles.names[column])[1] if has_unit else ''}"
        for quantity in (RATE, PER_PERIOD):
            if quantity.match(title)[0] and (measure := sheet.measure(column, quantity, title)):
                sheet.adopt(measure, sensor, is_plain=True, read_as=f'what "{sensor}" stores')
                return measure
        raise AssertionError("a column with no other unit is in mJ")


def _split(title: str) -> tuple[str, str]:
    """`s1 (µJ)` as the key of its sensor and its unit."""
    found = _WITH_UNIT.fullmatch(column_key(title))
    return (found[1], found[2]) if found and found[2] in PER_PERIOD.units | RATE.units else ("", "")


def _no_header(table: TextTable) -> list[str]:
    raise InputError(
        f'{table.path}: has no column "set". Add a header line: set, then the ids of the sensors.'
    )
