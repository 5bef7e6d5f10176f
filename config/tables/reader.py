"""The one reader of users' tables. It reads plain titles and what is stated, and guesses nothing."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from chargectl.config.errors import InputError, suggest
from chargectl.config.section import flaws_of
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import ColumnUse, Skipped, TableAccount
from chargectl.config.tables.columns import Meaning, Quantity, Titles, id_rank, texts
from chargectl.config.tables.grid import Row, read_grid
from chargectl.config.tables.header import split_header
from chargectl.config.tables.numbers import decimal_marks, split_list, split_unit, to_number
from chargectl.config.tables.proposals import Unexplained, likely_title
from chargectl.config.units import SHARE, column_key, squashed

Model = TypeVar("Model", bound=BaseModel)
Values = dict[str, Any]

_ID = Meaning(texts("id")[0])
_UNNAMED = ("", "-", "_")  # These stand for "none" in `columns`, and in a row of units.
_TOTALS = re.compile(r"(grand_|sub_?)?(totals?|sum|summe|gesamt|average|mean|σ)(_\d+_[a-z]+)?")  # noqa: RUF001
_FLAGS = {"yes", "no", "true", "false", "y", "n", "on", "off"}  # A column of these is no plain remark.
_MOST_PROBLEMS = 20


@dataclass(frozen=True)
class Kind:
    holds: str  # such as "sensors"
    quantities: Sequence[Quantity]
    usual: tuple[str, ...]  # the titles that are proposed for a file with no header
    has_ids: bool = False
    takes_remarks: bool = False
    may_have_groups: bool = False  # so words that recur may tell several apart, and are no remarks
    if_wider: str = ""  # what such a file may be if it has more columns than those
    section: str | None = None  # of the testbed file, which says how it is read; by default [[tables]]
    other: Callable[[str], Meaning | None] = lambda title: None  # for titles that no list could hold


class Table:
    """Once it is made, every column is explained. `values` or `checked` then reads the rows."""

    def __init__(self, path: Path, settings: TableSettings, kind: Kind) -> None:
        self.path, self._settings, self._kind, self._titles = path, settings, kind, Titles(kind.quantities)
        self._grid, self.account = read_grid(path, settings), TableAccount(path, kind.holds)
        named = (*settings.read_as, *settings.ignore, *settings.select, settings.id_column or 0)
        stated = {column_key(str(each)) for each in named if not str(each).isdecimal()}

        def is_known(title: str) -> bool:
            is_id = kind.has_ids and id_rank(title) is not None
            return bool(is_id or self._meaning(title) or column_key(title) in stated)

        header, self.rows, self.account.skipped = split_header(path, self._grid, is_known)
        width = len(self.rows[0].cells)
        if header and settings.columns:
            self.account.skipped.append(Skipped(str(path), "the header", " ".join(header)))
        if not (header or settings.columns or settings.read_as):
            usual = [*kind.usual, *["-"] * width][:width]
            hint = kind.if_wider if width > len(kind.usual) else ""
            problem = f"has no header, so its columns need names.{hint}"
            raise self.unexplained(problem, {"columns": usual}, is_safe=width <= 4)
        if settings.columns and len(settings.columns) != width:
            raise InputError(f"{path}: has {width} columns. Give that many names in `columns` or --columns.")
        self._header = [title or str(number) for number, title in enumerate(header or [""] * width, 1)]
        self._names = list(settings.columns or self._header)
        self._marks = decimal_marks((cell for row in self.rows for cell in row.cells), self._grid.separator)
        self._marks |= set() if self._grid.separator or self._grid.is_workbook else {"."}
        self._unread = {column for column, name in enumerate(settings.columns or ()) if name in _UNNAMED}
        self._unread |= {column for title in settings.ignore for column in self._called(title)}
        for title, value in settings.select.items():
            self._select(self._column(title), value)
        renamed = {self._column(title): name for title, name in settings.read_as.items()}
        self._names = [renamed.get(column, name) for column, name in enumerate(self._names)]
        self._meanings: dict[int, Meaning] = {}
        self._match_titles(renamed)
        self._keys = {meaning.quantity.key for meaning in self._meanings.values()}
        self._take_units_from_cells()
        self._explain_the_rest()

    def has(self, key: str) -> bool:
        return key in self._keys

    def unexplained(self, problem: str, settings: Values, is_safe: bool = False) -> Unexplained:
        section = self._kind.section or f'[[tables]] with file = "{self.path.absolute()}"'
        return Unexplained(f"{self.path}: {problem}", section, settings, is_safe=is_safe)

    def require(self, *keys: str, example: str) -> None:
        if not any(map(self.has, keys)):
            seen = ", ".join(self._header[:16])
            raise self.unexplained(
                f'has no column "{example}", only {seen}.', {"read_as": {"its title": example}}
            )

    def skip(self, rows: Sequence[Row], why: str) -> None:
        places = {row.place for row in rows}
        self.rows = [row for row in self.rows if row.place not in places]
        self.account.skipped += [Skipped(row.place, why, " ".join(row.cells).strip()) for row in rows]

    def skip_totals(self, real_ids: Sequence[str] = ()) -> None:
        """Last rows that hold only sums, or whose first words are "total" or the like, and no id."""
        while len(self.rows) > 1:
            label = next((cell for cell in self.rows[-1].cells if cell), "")
            if label in real_ids or not (_TOTALS.fullmatch(column_key(label)) or self._ends_with_sums()):
                return
            self.skip(self.rows[-1:], "totals")

    def _ends_with_sums(self) -> bool:
        """The last row lacks something that all others have, and each of its numbers is a column's sum."""
        *above, last = (row.cells for row in self.rows)
        if len(above) < 2 or all(cell or not all(row[n] for row in above) for n, cell in enumerate(last)):
            return False
        columns = [n for n, meaning in self._meanings.items() if last[n] and not meaning.quantity.is_text]
        try:
            numbers = [[self._number(cell, self._meanings[n]) for cell in self._cells(n)] for n in columns]
        except ValueError:
            return False
        return (
            self._kind.has_ids
            and bool(numbers)
            and all(math.isclose(sum(each[:-1]), each[-1]) for each in numbers)
        )

    def values(self, make: Callable[[Values], Any] = dict) -> list[tuple[str, Any]]:
        """Each row's place, and what `make` makes of its filled cells by key. That may raise ValueError."""
        made, problems = [], list[str]()
        for row in self.rows:
            try:
                cells = ((column, meaning) for column, meaning in self._meanings.items() if row.cells[column])
                made.append((row.place, make({m.quantity.key: self._value(row, n, m) for n, m in cells})))
            except ValueError as error:
                if len(problems := [*problems, f"{row.place}: {error}"]) >= _MOST_PROBLEMS:
                    break
        if problems:
            raise InputError(*problems)
        self.account.rows = len(made)
        return made

    def checked(self, model: type[Model], **context: Any) -> list[tuple[str, Model]]:
        def check(values: Values) -> Model:
            try:
                return model.model_validate(values, context=context)
            except ValidationError as error:
                flaw = flaws_of(error, model)[0]
                own = error.errors()[0].get("ctx", {}).get("error")  # as a validator of the model worded it
                raise ValueError(own or " ".join([*map(str, flaw.place[:1]), flaw.text])) from None

        return self.values(check)

    def _meaning(self, title: str) -> Meaning | None:
        return self._kind.other(title) or self._titles.meaning(title)

    def _cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows if row.cells[column]]

    def _called(self, title: str | int) -> list[int]:
        """The columns that have this title, or this number from 1."""
        for spelt in (str, column_key) if isinstance(title, str) else ():
            for titles in (self._header, self._names):
                if found := [n for n, other in enumerate(titles) if spelt(other) == spelt(str(title))]:
                    return found
        return [int(title) - 1] if str(title).isdecimal() and 1 <= int(title) <= len(self._names) else []

    def _column(self, title: str | int) -> int:
        if len(found := self._called(title)) > 1:
            raise InputError(f'{self.path}: two columns are called "{title}". Rename or remove one.')
        if not found:
            raise InputError(f'{self.path}: has no column "{title}". {suggest(str(title), self._header)}')
        return found[0]

    def _select(self, column: int, wanted: str | float) -> None:
        def plain(cell: str) -> object:
            return (
                float(cell.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d+)?", cell) else cell.casefold()
            )

        if all(plain(cell) != plain(str(wanted)) for cell in self._cells(column)):
            cure = suggest(str(wanted), dict.fromkeys(self._cells(column)))
            raise InputError(f'{self.path}: no row has "{wanted}" in column {self._header[column]}. {cure}')
        self.skip(
            [row for row in self.rows if plain(row.cells[column]) != plain(str(wanted))], "not selected"
        )
        self._unread |= set() if self._meaning(self._names[column]) else {column}

    def _match_titles(self, renamed: dict[int, str]) -> None:
        """What the testbed file states comes before the table's own titles."""
        free = sorted(set(range(len(self._names))) - self._unread, key=lambda column: column not in renamed)
        if self._settings.id_column is not None:
            self._meanings[self._column(self._settings.id_column)] = _ID
        elif ranked := [(n not in renamed, id_rank(self._names[n]), n) for n in free if self._is_id(n)]:
            self._meanings[min(ranked)[2]] = _ID
        keys = set[str]()
        for column in (column for column in free if column not in self._meanings):
            if (meaning := self._meaning(self._names[column])) and meaning.quantity.key not in keys:
                is_a_place_name = meaning.quantity.is_list and not any(
                    map(_lists_numbers, self._cells(column))
                )
                if not is_a_place_name:
                    own_unit = "".join(
                        column_key(self._header[column]).split("_")[1:][-1:]
                    )  # if it was renamed
                    self._meanings[column] = meaning._replace(
                        unit=meaning.unit or meaning.quantity.units.get(own_unit)
                    )
                    keys.add(meaning.quantity.key)
            elif column in renamed:
                cure = suggest(renamed[column], (quantity.key for quantity in self._kind.quantities))
                raise InputError(
                    f'{self.path}: "{self._header[column]}" cannot be read as "{renamed[column]}". {cure}'
                )

    def _is_id(self, column: int) -> bool:
        return self._kind.has_ids and id_rank(self._names[column]) is not None

    def _take_units_from_cells(self) -> None:
        """A row of units may stand under the header, and a column of them straight after its numbers."""
        first = {column: self.rows[0].cells[column].strip("([])") for column in self._meanings}
        numeric = {n: meaning for n, meaning in self._meanings.items() if meaning.quantity.units}
        given = {n: first[n] for n in numeric if first[n] not in _UNNAMED}
        if (
            (given or set(first.values()) <= set(_UNNAMED))
            and len(self.rows) > 1
            and all(squashed(given[n]) in numeric[n].quantity.units for n in given)
        ):
            self.skip(self.rows[:1], "units")
            self._append_units({column: [unit] * len(self.rows) for column, unit in given.items()})
        for column, name in enumerate(self._names):
            if re.fullmatch(r"(.*_)?units?", column_key(name)) and column not in self._unread:
                spellings, owners = set(map(squashed, self._cells(column))), list[int]()
                while (
                    before := numeric.get(column - len(owners) - 1)
                ) and spellings <= before.quantity.units.keys():
                    owners.append(column - len(owners) - 1)
                self._append_units({owner: [row.cells[column] for row in self.rows] for owner in owners})
                self._unread |= {column} if owners else set()

    def _append_units(self, units: dict[int, list[str]]) -> None:
        for column, spellings in units.items():
            for row, unit in zip(self.rows, spellings, strict=True):
                row.cells[column] = f"{row.cells[column]} {unit}".strip() if row.cells[column] else ""

    def _explain_the_rest(self) -> None:
        """Raises one refusal for all the columns that are neither read, nor ignored, nor plain remarks."""
        settings, taken = self._settings, set(self._keys)
        proposed, doubts, is_safe = settings.model_dump(include={"read_as", "ignore"}), [], True
        for column, title in enumerate(self._header):
            meaning, cells = self._meanings.get(column), self._cells(column)
            if meaning and (unit := self._unit_in_doubt(column, meaning)):
                doubts.append(f'in which unit "{title}" is')
                proposed["read_as"][title], is_safe = f"{meaning.quantity.name} ({unit})", False
            elif not (meaning or column in self._unread or not cells):
                likely = likely_title(self._names[column], self._titles, taken)
                if (
                    self._kind.has_ids
                    and "id" not in taken
                    and not likely
                    and len(set(cells)) == len(self.rows)
                ):
                    proposed["id_column"] = title if not title.isdecimal() else column + 1
                    taken.add("id")
                elif self._is_remark(column, likely):
                    self.account.columns.append(ColumnUse(title, None, None, "ignored: it holds remarks"))
                    continue
                elif likely:
                    proposed["read_as"][title], is_safe = likely[0], is_safe and likely[1]
                else:
                    proposed["ignore"].append(title)
                    is_safe &= "unit" not in column_key(title)
                doubts.append(f'what the column "{title}" holds')
            self.account.columns.append(self._use(column))
        if doubts:
            settings_to_paste = {key: value for key, value in proposed.items() if value}
            raise self.unexplained(
                f"it is not stated {', nor '.join(doubts[:12])}.", settings_to_paste, is_safe
            )

    def _is_remark(self, column: int, likely: tuple[str, bool] | None) -> bool:
        cells, name = self._cells(column), self._names[column]
        numbers = sum(bool(split_unit(cell)) or _lists_numbers(cell) for cell in cells)
        is_named = likely or not self._titles.quantities.keys().isdisjoint(column_key(name).split("_"))
        is_numeric = 2 * numbers >= len(cells) or (numbers and is_named)
        spellings = {unit for meaning in self._meanings.values() for unit in meaning.quantity.units}
        is_meant = "unit" in column_key(name) or any(
            set(map(squashed, cells)) <= each for each in (_FLAGS, spellings)
        )
        is_meant |= self._kind.may_have_groups and 1 < len(set(cells)) <= len(cells) / 2
        is_misspelt = likely and (meaning := self._meaning(likely[0])) and meaning.quantity.is_text
        return self._kind.takes_remarks and not (is_numeric or is_meant or is_misspelt)

    def _unit_in_doubt(self, column: int, meaning: Meaning) -> str | None:
        """A unit to propose, if the numbers of this column could be in several."""
        quantity, parsed = meaning.quantity, list(filter(None, map(split_unit, self._cells(column))))
        if not (quantity.units and (bare := [number for number, unit in parsed if not unit])):
            return None
        if quantity.units is SHARE:
            is_over_1 = any(to_number(number, {".", ","}) > 1 for number in bare)
            if meaning.unit and meaning.unit.name == "%":  # A workbook stores 45% as 0.45.
                return "share" if self._grid.is_workbook and not is_over_1 else None
            return "%" if is_over_1 and not meaning.unit else None
        if meaning.unit:
            return None
        kin = [each.unit for each in self._meanings.values() if each.quantity.units is quantity.units]
        others = [
            *kin,
            *(quantity.units.get(squashed(unit)) for _, unit in parsed),
            *self._units_above(quantity),
        ]
        other = next((unit for unit in others if unit and unit != quantity.unit), None)
        return other.name if other else None if quantity.is_implied else quantity.unit.name

    def _units_above(self, quantity: Quantity) -> Iterator[Any]:
        """Those that a title or a comment speaks of. One that follows a number is only part of a remark."""
        for row in self.account.skipped[:_MOST_PROBLEMS]:
            words = re.findall(r"(?<![\w.])(?<!\d )[^\W\d_]{2,}", row.text.replace("_", " "))
            is_prose = row.why in ("a title", "a comment")
            yield from (
                quantity.units.get(squashed(word)) for word in words if is_prose and word.lower() != "in"
            )

    def _use(self, column: int) -> ColumnUse:
        if not (meaning := self._meanings.get(column)):
            return ColumnUse(self._header[column], None, None, "not read as a value")
        in_cells = next((found[1] for found in map(split_unit, self._cells(column)[:1]) if found), "")
        key, unit = meaning.quantity.key, meaning.unit.name if meaning.unit else meaning.quantity.unit.name
        unit = in_cells if in_cells and meaning.quantity.units else unit
        return ColumnUse(
            self._header[column], key, unit or None, f"read as {key}" + (f", from {unit}" if unit else "")
        )

    def _value(self, row: Row, column: int, meaning: Meaning) -> object:
        cell, quantity = row.cells[column], meaning.quantity
        try:
            if quantity.is_list:
                return [self._number(part, meaning) for part in split_list(cell)]
            return cell if quantity.is_text else self._number(cell, meaning)
        except ValueError as error:
            raise ValueError(f'"{cell[:40]}" in column {self._header[column]} {error}.') from None

    def _number(self, text: str, meaning: Meaning) -> float:
        if not (found := split_unit(text)):
            raise ValueError("is not a number. Write it in digits")
        quantity, (digits, spelling) = meaning.quantity, found
        unit = quantity.units.get(squashed(spelling)) if spelling else meaning.unit or quantity.unit
        if not unit or unit != (meaning.unit or unit):
            raise ValueError(f'cannot have the unit "{spelling}". Mend it, or the title')
        value = unit.convert(to_number(digits, self._marks), quantity.unit)
        if not math.isfinite(value):
            raise ValueError("is too large a number. Check it")
        return int(value) if value.is_integer() else value


def _lists_numbers(cell: str) -> bool:
    return len(parts := split_list(cell)) > 1 and all(map(split_unit, parts))
