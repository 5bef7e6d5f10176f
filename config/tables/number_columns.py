"""A column of numbers and its unit, which its title, another column or each cell may give."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import TextRow, TextTable, is_number, split_list, split_unit
from chargectl.config.tables.quantities import EFFICIENCY, FREQUENCY, Quantity
from chargectl.config.units import SHARE, Unit, squashed

# A best efficiency between 1 and this could be a percentage, or a share that is slightly too high.
_PLAINLY_PERCENT = 2.0
# Among several figures between this and 1, a lone figure over 1 is taken for a typing mistake.
_PLAINLY_SHARE = 0.1
# Far-field chargers work between this and 1000 times as much, so the size of a frequency reveals its unit.
_LOWEST_HZ = 1e8


@dataclass(frozen=True)
class MeasureColumn:
    table: TextTable
    column: int
    quantity: Quantity
    titled: Unit | None = None
    unit_column: int | None = None
    otherwise: Unit | None = None  # for a number that is given no unit
    unit_is_guessed: bool = False

    def not_negative(self, row: TextRow) -> float:
        if (value := self.value(row)) < 0:
            raise InputError(f"{self.table.where(row, self.column)} is negative. Write 0 for none.")
        return value

    def value(self, row: TextRow, part: str | None = None) -> float:
        """In the quantity's own unit. `part` is one number of a cell that lists several."""
        text, written = split_unit(row.cells[self.column] if part is None else part)
        number = self.table.number(row, self.column, text)
        value = self._unit(row, written).convert(number, self.quantity.unit)
        if self.table.could_be_thousands(text):
            # Whoever writes 850 with no decimals would not pad 1.2 to 1.200.
            is_out_of_style = self._has_hundreds and (text.endswith("0") or self.table.delimiter == ";")
            if is_out_of_style or abs(value) < self.quantity.likely[0] <= 1000 * abs(value):
                raise self.table.ambiguous(row, self.column)
        return value

    @cached_property
    def _has_hundreds(self) -> bool:
        return any(re.fullmatch(r"-?\d{3}", split_unit(row.cells[self.column])[0]) for row in self.table.rows)

    def plain_title(self, name: str) -> str:
        """A title that says all that has been made of this column."""
        unit = self.titled or (
            self.otherwise if self.unit_column is None and not self.stated_units() else None
        )
        return f"{name} ({unit.name})" if unit and unit.name else name

    def values(self, row: TextRow) -> list[float]:
        return [self.value(row, part) for part in split_list(row.cells[self.column])]

    def unit_names(self) -> str | None:
        if not self.titled and (stated := self.stated_units()):
            return ", ".join(sorted(unit.name for unit in stated))
        unit = self.titled or self.otherwise
        return unit.name if unit and unit.name else None

    @property
    def filled(self) -> list[TextRow]:
        return [row for row in self.table.rows if row.cells[self.column]]

    def stated_units(self) -> set[Unit]:
        """The units that follow the numbers in their cells, or stand in a column of units."""
        spellings = {split_unit(row.cells[self.column])[1] for row in self.table.rows}
        if self.unit_column is not None:
            spellings.update(row.cells[self.unit_column] for row in self.filled)
        return {self.quantity.units[key] for key in map(squashed, spellings) if key in self.quantity.units}

    def _unit(self, row: TextRow, written: str) -> Unit:
        beside = "" if self.unit_column is None else row.cells[self.unit_column]
        if not written and not beside and (usual := self.titled or self.otherwise):
            return usual
        given = {self.titled} if self.titled else set()
        for spelling in filter(None, (written, beside)):
            if (unit := self.quantity.units.get(squashed(spelling))) is None:
                cure = f"Use one such as {self.quantity.unit.name}." if self.quantity.units else "Remove it."
                raise InputError(
                    f'{self.table.where(row, self.column)} cannot have the unit "{spelling}". {cure}'
                )
            given.add(unit)
        if len(given) > 1:
            both = " and in ".join(sorted(unit.name for unit in given))
            raise InputError(
                f"{self.table.where(row, self.column)} is said to be in {both}. Keep one, or list the other "
                "column under `ignore`."
            )
        if not given:
            raise InputError(f"{self.table.where(row, self.column)} has no unit, though others have. Add it.")
        return given.pop()


def measure_of(
    table: TextTable, column: int, quantity: Quantity, title: str, unit_column: int | None = None
) -> MeasureColumn | None:
    """None if the column's unit is not given."""
    titled = quantity.match(title)[1]
    measure = MeasureColumn(table, column, quantity, titled, unit_column)
    if not quantity.units:
        return replace(measure, otherwise=quantity.unit)
    if titled:
        return measure
    if quantity is EFFICIENCY and measure.unit_column is None:
        unit = _share_or_percent(measure)
        return replace(measure, otherwise=unit, unit_is_guessed=unit != quantity.unit)
    stated = measure.stated_units()
    if quantity.implied:
        return measure if stated - {quantity.unit} else replace(measure, otherwise=quantity.unit)
    if stated:
        return measure
    if quantity is FREQUENCY:
        highest = max((number for _, number in _bare_numbers(measure)), default=0)
        fitting = [unit for unit in quantity.units.values() if highest * unit.size >= _LOWEST_HZ]
        return replace(measure, otherwise=fitting[0], unit_is_guessed=True) if fitting else None
    return None


def _bare_numbers(measure: MeasureColumn) -> list[tuple[TextRow, float]]:
    rows = [row for row in measure.filled if is_number(row.cells[measure.column])]
    return [(row, measure.table.number(row, measure.column)) for row in rows]


def _share_or_percent(measure: MeasureColumn) -> Unit:
    numbers = _bare_numbers(measure)
    over = [(row, number) for row, number in numbers if number > 1]
    if not over:
        return SHARE["share"]
    row, highest = max(over, key=lambda pair: pair[1])
    shares = sum(_PLAINLY_SHARE <= number <= 1 for _, number in numbers)
    if highest <= _PLAINLY_PERCENT or (len(over) == 1 and shares >= min(2, len(numbers) - 1) > 0):
        raise InputError(
            f"{measure.table.where(row, measure.column)} is over 1, though the column looks like shares. "
            'Mend it, or if the column is in percent, call it "efficiency (%)".'
        )
    return SHARE["percent"]
