"""A table whose columns are matched to ids, quantities and units, with an account of every column."""

import json
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from chargectl.config.errors import InputError, suggest
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import ColumnUse, TableAccount
from chargectl.config.tables.cells import Skipped, TextRow, TextTable, holds_number
from chargectl.config.tables.delimited import IsKnownTitle
from chargectl.config.tables.formats import read_table
from chargectl.config.tables.number_columns import MeasureColumn, measure_of
from chargectl.config.tables.quantities import ID_COLUMNS, OTHER_ID_NAMES, Quantity
from chargectl.config.tables.titles import Titles, selected, with_unit_row
from chargectl.config.units import column_key, squashed

_SUMMARIES = {"total", "totals", "sum", "average", "mean"}
_LIKENESS = 0.75  # A title that is this similar to a key is pointed out as a likely misspelling of it.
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
        self.notes: list[str] = ["It has no header, so the columns go by their order."] * self.assumed
        self.warnings: list[str] = []
        self._uses: dict[int, ColumnUse] = {}

    def free(self) -> list[int]:
        """The columns that are neither claimed nor to be ignored."""
        taken = self._uses.keys() | self.titles.unwanted
        return [column for column in range(self.table.width) if column not in taken]

    def cells(self, column: int) -> Iterator[str]:
        return (row.cells[column] for row in self.rows if row.cells[column])

    def holds_numbers(self, column: int) -> bool:
        return any(map(holds_number, self.cells(column)))

    def claim(self, column: int, read_as: str, unit: str | None = None, detail: str = "") -> None:
        how = f"read as {read_as}" + (f", from {unit}" if unit else "") + detail
        self._uses[column] = ColumnUse(self.titles.shown(column), read_as, unit, how)

    def find(self, quantity: Quantity) -> MeasureColumn | None:
        """Claim the column that holds the quantity. Of several, the most plainly named is taken."""
        names, usual = self.titles.names, (quantity.key, *quantity.usual)

        def rank(column: int) -> tuple[bool, int]:
            key = column_key(names[column])
            return column not in self.titles.named_outright, usual.index(key) if key in usual else len(usual)

        named = sorted((column for column in self.free() if quantity.match(names[column])[0]), key=rank)
        for column in named:
            # Under a loosely matching title, text means something else: a location may be "kitchen".
            is_loose = rank(column) == (True, len(usual))
            if is_loose and not quantity.text and not self.holds_numbers(column):
                continue
            if sum(rank(other) == rank(column) and names[other] == names[column] for other in named) > 1:
                raise self.table.repeated_title(names[column])
            if measure := measure_of(
                self.table, column, quantity, title=names[column], unit_titles=self.unit_titles()
            ):
                self.adopt(measure)
                return measure
        return None

    def adopt(self, measure: MeasureColumn, read_as: str | None = None) -> None:
        self.claim(measure.column, read_as or measure.quantity.key, measure.unit_names())
        if measure.unit_column is not None:
            self.claim(measure.unit_column, "unit", detail=" of the numbers in its row")

    def unit_titles(self) -> dict[int, str]:
        """The titles of the columns that may hold other columns' units."""
        names = enumerate(self.titles.names)
        return {n: name for n, name in names if "unit" in name.lower() and n not in self.titles.unwanted}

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
        )

    def _close_key(self, column: int) -> str | None:
        used = {use.read_as for use in self._uses.values()}
        keys = [quantity.key for quantity in self.kind.quantities if quantity.key not in used]
        close = get_close_matches(column_key(self.titles.names[column]), keys, n=1, cutoff=_LIKENESS)
        return close[0] if close and close[0] not in ("position", "altitude") else None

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
        title = self.titles.shown(column)
        used = {use.read_as: use.column for use in self._uses.values()}
        if column_key(self.titles.names[column]) in ("unit", "units") and not self.holds_numbers(column):
            return f'"{next(self.cells(column), "")}" is no unit of what is read.'
        for quantity in self.kind.quantities:
            if quantity.match(self.titles.names[column])[0] and self.holds_numbers(column):
                if quantity.key in used:
                    return f'"{used[quantity.key]}" is read as {quantity.key}, in place of "{title}".'
                if not quantity.implied and not quantity.match(self.titles.names[column])[1]:
                    return f'"{title}" needs a unit, as "{quantity.key}" has.'
        close = self._close_key(column)
        return close and f'Did you mean "{close}" for "{title}"?'


def is_id_title(title: str) -> bool:
    return title == "#" or column_key(title) in ID_COLUMNS or bool(OTHER_ID_NAMES.fullmatch(squashed(title)))


def is_distinct(sheet: Sheet, column: int) -> bool:
    """Whether the column has no gaps and no repeats."""
    return len(set(sheet.cells(column))) == len(sheet.rows)


def claim_ids(sheet: Sheet, chosen: str | int | None) -> int | None:
    """The chosen column, or else the likeliest. None if no title suggests ids."""
    column = _likeliest(sheet) if chosen is None else _chosen(sheet, chosen)
    if column is not None:
        sheet.claim(column, "id")
    return column


def _chosen(sheet: Sheet, chosen: str | int) -> int:
    if isinstance(chosen, str):
        return sheet.titles.require(chosen)
    if not 1 <= chosen <= sheet.table.width:
        raise InputError(
            f"{sheet.path}: has no column {chosen}. Count id_column from 1 to {sheet.table.width}."
        )
    return chosen - 1


def _likeliest(sheet: Sheet) -> int | None:
    keys = {column: column_key(sheet.titles.names[column]) for column in sheet.free()}

    def rank(column: int) -> tuple[bool, int]:
        usual = ID_COLUMNS.index(keys[column]) if keys[column] in ID_COLUMNS else len(ID_COLUMNS)
        return column not in sheet.titles.named_outright, usual

    named = sorted((column for column in keys if is_id_title(sheet.titles.names[column])), key=rank)
    if len(named) > 1 and rank(named[0]) == rank(named[1]) and keys[named[0]] == keys[named[1]]:
        raise sheet.table.repeated_title(keys[named[0]])
    # A column that may or may not be the id, such as "mac", gives way to one with no gaps or repeats.
    sure = (column for column in named if is_distinct(sheet, column) or keys[column].endswith("id"))
    return next(sure, named[0] if named else None)
