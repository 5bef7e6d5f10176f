"""A table whose columns are matched to quantities and units, with an account of every column.

What the testbed file states comes first, and then plain titles. Anything else is a guess, which is told with
the settings that would confirm it.
"""

import json
import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError, suggest
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import ColumnUse, TableAccount
from chargectl.config.tables.cells import Skipped, TextRow, TextTable, holds_number, is_number
from chargectl.config.tables.delimited import IsKnownTitle
from chargectl.config.tables.formats import read_table
from chargectl.config.tables.number_columns import MeasureColumn, measure_of
from chargectl.config.tables.quantities import Quantity
from chargectl.config.tables.titles import Titles, selected, with_unit_row
from chargectl.config.units import LENGTH, column_key, squashed, units_named_in

_SUMMARIES = {"total", "totals", "sum", "average", "mean"}
_LIKENESS = 0.75  # A title that is this similar to a key is pointed out as a likely misspelling of it.
# A column such as pos_unit holds the units of any quantity, if its title begins with one of these.
_GENERAL_UNITS = ("", "length", "distance", "pos", "position", "coord", "coordinate", "power")
_READ_WITHOUT_A_HEADER = ("x", "energy_mj", "voltage_v", "soc", "level_dbm", "output_w")
_OF_READINGS = re.compile(  # titles and units that show that a table tells what its sensors measure
    r"measur\w+|quantity|reading|value|variable|deg[cf]|percent|percentrh|lu?x|[hk]?pa|ppm|mv|ma|dbm?"
)
_ROOM_M = (0.5, 500)  # the largest coordinate of a testbed is in this range
_MOST_WARNINGS = 10  # So many skipped rows get a warning. The account lists them all.


@dataclass(frozen=True)
class TableKind:
    holds: str  # such as "sensors"
    section: str  # the section of the testbed file that says how such a table is read
    quantities: Sequence[Quantity]
    other_titles: IsKnownTitle  # recognises the titles, besides those of quantities, that mark a header
    assume: Callable[[TextTable], list[str]]  # gives titles to a table that has no header


def titled(*titles: str) -> Callable[[TextTable], list[str]]:
    """A `TableKind.assume` for a table that has just these columns."""

    def assume(table: TextTable) -> list[str]:
        if table.width != len(titles):
            raise InputError(
                f"{table.rows[0].place}: has {table.width} values and no header. "
                f"Add one, such as: {','.join(titles)}"
            )
        return list(titles)

    return assume


class Sheet:
    """Readers `claim` the columns that they use, and `account` reports what became of every column."""

    def __init__(self, path: Path, settings: TableSettings, kind: TableKind) -> None:
        mentioned = {*settings.read_as, *settings.ignore, *settings.select, str(settings.id_column)}
        keys = {column_key(title) for title in mentioned if not title.isdecimal()} - {"none"}

        def known(title: str) -> bool:
            named = any(quantity.match(title)[0] for quantity in kind.quantities)
            return named or column_key(title) in keys or kind.other_titles(title)

        table = with_unit_row(read_table(path, known, settings.encoding))
        self.assumed = not (table.header or settings.columns or settings.read_as)
        self.titles = Titles(table, settings, kind.assume(table) if self.assumed else [""] * table.width)
        self.table, self.path, self.kind = selected(table, self.titles.selecting), path, kind
        self.rows, self.skipped = list(self.table.rows), list(self.table.skipped)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.other_guesses: dict[str, Any] = {}  # settings that would confirm what a reader has guessed
        self._uses: dict[int, ColumnUse] = {}
        self._guesses: dict[int, str] = {}  # for each guessed column, a plain title that would confirm it
        self._optional: dict[str, str] = {}
        self._unusable: dict[int, str] = {}  # why each column that was tried has been passed over
        self._unit_owners = {  # for each column that may hold units, the title that they are for
            column: found[1]
            for column, name in enumerate(self.titles.names)
            if (found := re.fullmatch(r"(.*?)units?", squashed(name))) and column not in self.titles.unwanted
        }

    def free(self) -> list[int]:
        """The columns that are neither claimed nor to be ignored."""
        taken = self._uses.keys() | self.titles.unwanted
        return [column for column in range(self.table.width) if column not in taken]

    def cells(self, column: int) -> Iterator[str]:
        return (row.cells[column] for row in self.rows if row.cells[column])

    def holds_numbers(self, column: int) -> bool:
        return any(map(holds_number, self.cells(column)))

    def claim(self, column: int, read_as: str, unit: str | None = None, guess: str | None = None) -> None:
        how = f"read as {read_as}" + (f", from {unit}" if unit else "") + " (a guess)" * bool(guess)
        self._uses[column] = ColumnUse(self.titles.shown(column), read_as, unit, how)
        if guess:
            self._guesses[column] = guess

    def pass_over(self, column: int, why: str) -> None:
        self._uses.pop(column, None)
        self._guesses.pop(column, None)
        self._unusable[column] = why

    def is_guess(self, column: int, is_plain: bool) -> bool:
        return column not in self.titles.stated and (self.assumed or not is_plain)

    def find(self, quantity: Quantity, *, optional: bool = False) -> MeasureColumn | None:
        """Claim the column that holds the quantity. Of several, the most plainly named is taken.

        An `optional` column that cannot be used is passed over, unless it was named outright or by its key.
        """
        names, usual = self.titles.names, (quantity.key, *quantity.usual)

        def rank(column: int) -> tuple[bool, bool, int]:
            key = column_key(names[column])
            order = usual.index(key) if key in usual else len(usual)
            return column not in self.titles.stated, not quantity.is_plain(names[column]), order

        named = sorted((column for column in self.free() if quantity.match(names[column])[0]), key=rank)
        for column in named:
            is_meant = column in self.titles.stated or column_key(names[column]) in usual
            if not is_meant and not quantity.text and not self.holds_numbers(column):
                if quantity.key == "z" and not optional:
                    self.pass_over(column, "It holds no numbers, so no height is read from it.")
                continue  # under such a title, text means something else: a location may be "kitchen"
            try:
                if sum(rank(other) == rank(column) and names[other] == names[column] for other in named) > 1:
                    raise self.table.repeated_title(names[column])
                measure = self.measure(column, quantity, names[column])
                if measure and optional and not is_meant and not quantity.text:
                    _try_out(measure, must_be_likely=not quantity.is_plain(names[column]))
            except InputError as error:
                if is_meant or not optional:
                    raise
                self.pass_over(column, str(error))
                continue
            if measure:
                if optional and not is_meant:
                    self._optional[quantity.key] = self.titles.shown(column)
                self.adopt(measure, quantity.name, is_plain=quantity.is_plain(names[column]))
                return measure
        return None

    def measure(self, column: int, quantity: Quantity, title: str) -> MeasureColumn | None:
        """The column as that quantity, with the column of its units if the table has one."""
        is_settled = column in self.titles.stated and quantity.match(title)[1]
        for units, owner in (
            [] if is_settled else sorted(self._unit_owners.items(), key=lambda item: -len(item[1]))
        ):
            spellings = {squashed(cell) for cell in self.cells(units) if not is_number(cell)}
            if spellings & quantity.units.keys() and (owner in _GENERAL_UNITS or quantity.match(owner)[0]):
                measure = measure_of(self.table, column, quantity, title, units)
                if measure and (self._surely_serves(units, quantity) or self._may_serve(units, measure)):
                    return measure
        return measure_of(self.table, column, quantity, title)

    def adopt(self, measure: MeasureColumn, name: str, *, is_plain: bool, read_as: str | None = None) -> None:
        """`name` is what a plain title would call it."""
        is_guess = self.is_guess(measure.column, is_plain) or measure.unit_is_guessed
        guess = measure.plain_title(name) if is_guess else None
        self.claim(measure.column, read_as or measure.quantity.key, measure.unit_names(), guess)
        if (units := measure.unit_column) is not None:
            self.claim(units, "unit", guess=None if self._surely_serves(units, measure.quantity) else "unit")
        elif not measure.titled and not measure.stated_units():
            self._heed_title_lines(measure)

    def _surely_serves(self, units: int, quantity: Quantity) -> bool:
        """Whether a column of units names its owner, or comes straight after numbers that have such units."""
        if self._unit_owners[units] or units in self.titles.stated:
            return True
        if self._is_of_readings(units, quantity):
            return False
        before = self.titles.names[units - 1] if units else quantity.name
        kin = (other for other in self.kind.quantities if other.units is quantity.units)
        return any(other.match(before)[0] for other in kin) or not self.kind.quantities

    def _is_of_readings(self, units: int, quantity: Quantity) -> bool:
        """Whether a column of units seems to be for what the sensors measure, and not for where they are."""
        words = (*self.titles.names, *self.cells(units))
        return quantity.units is LENGTH and any(_OF_READINGS.fullmatch(squashed(word)) for word in words)

    def _may_serve(self, units: int, measure: MeasureColumn) -> bool:
        """A column of units that stands elsewhere may be for something else, so its result must be likely."""
        if units in self._uses or units in self._unusable:
            return units in self._uses and not measure.titled
        try:
            largest = max((abs(value) for row in measure.filled for value in measure.values(row)), default=0)
        except InputError:
            largest = None
        if (
            largest is None
            or self._is_of_readings(units, measure.quantity)
            or (measure.quantity.units is LENGTH and not _ROOM_M[0] <= largest <= _ROOM_M[1])
        ):
            self._unusable[units] = (
                f'"{self.titles.shown(units)}" does not seem to be the unit of what is read.'
            )
        return units not in self._unusable

    def _heed_title_lines(self, measure: MeasureColumn) -> None:
        """A line above the table may name another unit than the one that a column is taken to be in."""
        for row in self.skipped[:_MOST_WARNINGS]:
            for unit in units_named_in(row.text) if row.why in ("a title", "a comment") else ():
                is_kin = unit in measure.quantity.units.values() or (measure.quantity.key, unit.name) == (
                    "x",
                    "deg",
                )
                if is_kin and measure.otherwise and measure.otherwise != unit:
                    name, taken = measure.quantity.name, measure.otherwise.name
                    self.warnings.append(
                        f"{row.place}: speaks of {unit.name}, but {name} is read in {taken}. Put the unit "
                        f'in its title, as in "{name} ({taken})".'
                    )

    def _refuse_other_units(self) -> None:
        """With no header, the columns have fixed units. A line above the table must not speak of others."""
        taken = {use.unit for use in self._uses.values()}
        readable = {
            unit for q in self.kind.quantities for unit in q.units.values() if q.key in _READ_WITHOUT_A_HEADER
        }
        for row in self.skipped[:_MOST_WARNINGS]:
            if others := [
                unit.name
                for unit in units_named_in(row.text, plainly=True)
                if unit in readable and unit.name not in taken
            ]:
                raise InputError(
                    f'{row.place}: "{row.text[:80]}" names a unit, {others[0]}, and the table has no header. '
                    "Write one with a title and a unit for each column, or give `columns` in "
                    f"{self.kind.section}."
                )

    def missing(self, what: str, example: str) -> InputError:
        return InputError(
            f"{self.path}: has no column {what}. {self.titles.seen()} Give one a title such as "
            f'"{example}", or name it in {self.kind.section}: read_as = {{ "its title" = "{example}" }}'
        )

    def skip(self, rows: list[TextRow], why: str) -> None:
        places = {row.place for row in rows}
        self.rows = [row for row in self.rows if row.place not in places]
        self.skipped += [Skipped(row.place, why, ", ".join(row.cells)) for row in rows]

    def leave_out_totals(self, id_column: int, ids: Container[str] = ()) -> None:
        """Skips a last row that is called "total" or the like, unless that name is one of the real `ids`."""
        last, name = self.rows[-1], self.rows[-1].cells[id_column]
        if len(self.rows) > 2 and column_key(name) in _SUMMARIES and name not in ids:
            warning = f"{last.place}: looks like a row of totals, so it is left out."
            self.skipped.append(Skipped(last.place, "totals", ", ".join(self.rows.pop().cells), warning))

    def account(self) -> TableAccount:
        if self.assumed:
            self._refuse_other_units()
        uses, ignored = dict(self._uses), []
        for column in sorted(set(range(self.table.width)) - uses.keys()):
            title, how = self.titles.shown(column), "ignored: it holds no numbers"
            if column in self.titles.selecting:
                how = f'selects the rows with "{self.titles.selecting[column]}"'
            elif column in self.titles.unwanted:
                how = "ignored, as the testbed file says"
            elif column in self.titles.named_outright:
                raise InputError(
                    f'{self.path}: "{title}" cannot be read as "{self.titles.names[column]}". '
                    f"{suggest(self.titles.names[column], (q.key for q in self.kind.quantities))}"
                )
            elif self.holds_numbers(column):
                how = "IGNORED, though it holds numbers"
                ignored.append(column)
            elif any(self.cells(column)) and self._hint(column):
                ignored.append(column)
            uses[column] = ColumnUse(title, None, None, how)
        doubts = [row.warning for row in self.skipped if row.warning][:_MOST_WARNINGS]
        return TableAccount(
            path=self.path,
            holds=self.kind.holds,
            rows=len(self.rows),
            columns=[uses[column] for column in sorted(uses)],
            skipped=self.skipped,
            notes=self.notes,
            ignored=[self._ignoring(ignored)] if ignored else [],
            doubts=doubts + self.warnings,
            section=self.kind.section,
            optional=self._optional,
            confirming=self._confirming() | self.other_guesses,
        )

    def _confirming(self) -> dict[str, Any]:
        """The settings that would state all that has been guessed."""
        titles, guesses = self.titles, dict(sorted(self._guesses.items()))
        if self.assumed:
            return {"columns": [guesses.get(column, name) for column, name in enumerate(titles.names)]}
        shown = [titles.shown(column) for column in range(self.table.width)] if guesses else []
        called = {
            shown[n] if shown.count(shown[n]) == 1 else str(n + 1): title for n, title in guesses.items()
        }
        return {"read_as": titles.read_as | called} if called else {}

    def _ignoring(self, columns: list[int]) -> str:
        titles = [self.titles.shown(column) for column in columns]
        names = ", ".join(f'"{title}"' for title in titles)
        told = f"the column {names} is ignored." if len(titles) == 1 else f"the columns {names} are ignored."
        cure = (
            f"In {self.kind.section}, use read_as to say what a column holds, or confirm with: "
            f"ignore = {json.dumps(titles, ensure_ascii=False)}"
        )
        return " ".join([f"{self.path}:", told, *filter(None, map(self._hint, columns)), cure])

    def _hint(self, column: int) -> str | None:
        """The likely cause of a column's being ignored."""
        title, name = self.titles.shown(column), self.titles.names[column]
        used = {use.read_as: use.column for use in self._uses.values()}
        if column in self._unusable:
            return self._unusable[column]
        if self._unit_owners.get(column) == "" and not self.holds_numbers(column):
            return f'"{next(self.cells(column), "")}" is no unit of what is read.'
        for quantity in self.kind.quantities:
            if quantity.match(name)[0] and self.holds_numbers(column):
                if quantity.key in used:
                    return f'"{used[quantity.key]}" is read as {quantity.key}, in place of "{title}".'
                if not quantity.implied and not quantity.match(name)[1]:
                    return f'"{title}" needs a unit, as "{quantity.key}" has.'
        if self.kind.holds == "chargers" and "power" in name.lower() and "eirp_w" not in used:
            return (
                "A transmit power leaves out the antenna, so it is NOT taken for the EIRP "
                "that limits exposure."
            )
        keys = {quantity.key for quantity in self.kind.quantities} - used.keys() - {"position", "altitude"}
        close = get_close_matches(column_key(name), keys, n=1, cutoff=_LIKENESS)
        return f'Did you mean "{close[0]}" for "{title}"?' if close else None


def _try_out(measure: MeasureColumn, *, must_be_likely: bool) -> None:
    """Raises if some cell of the column cannot be used."""
    for row in measure.filled:
        if not measure.quantity.is_likely(measure.value(row)) and must_be_likely:
            raise InputError(
                f"{measure.table.where(row, measure.column)} is not a likely {measure.quantity.name}."
            )
