"""An account of how a table was read, so that no column or row is dropped unseen."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.text import InputWarning

if TYPE_CHECKING:  # A testbed with no table should not have to import the readers.
    from chargectl.config.tables.cells import Skipped

_MOST_COLUMNS, _MOST_SKIPPED = 40, 5  # These limit the text listing. The JSON lists everything.
_SHOWN_CHARACTERS = 60


@dataclass(frozen=True)
class ColumnUse:
    column: str
    read_as: str | None  # None if it is ignored
    unit: str | None  # the unit that its numbers are taken to be in
    how: str  # the same, in words for the listing


@dataclass(frozen=True)
class TableAccount:
    path: Path
    holds: str  # such as "sensors"
    rows: int
    columns: list[ColumnUse]
    skipped: "list[Skipped]"
    notes: list[str]
    ignored: list[str]  # warnings about ignored columns
    doubts: list[str]  # other warnings
    section: str  # of the testbed file, which says how this table is read
    optional: dict[str, str]  # by key, the titles of the columns that the file does not depend on
    confirming: dict[str, Any]  # the settings for that section that would state what has been guessed

    @property
    def warnings(self) -> list[str]:
        return [*self._guesses(), *self.ignored, *self.doubts]

    def _guesses(self) -> Iterator[str]:
        if self.confirming:
            keys = (
                f"{key} = {json.dumps(value, ensure_ascii=False, separators=(', ', ' = '))}"
                for key, value in self.confirming.items()
            )
            yield (
                f"{self.path}: part of its meaning is a guess. Confirm or correct it in {self.section}: "
                f"{' and '.join(keys)}"
            )

    def warn(self) -> None:
        for warning in self.warnings:
            warnings.warn(warning, InputWarning, stacklevel=1)

    def document(self) -> dict[str, Any]:
        return {
            "file": str(self.path),
            "holds": self.holds,
            "rows": self.rows,
            "columns": [asdict(column) for column in self.columns],
            "skipped": [{"place": row.place, "why": row.why, "text": row.text} for row in self.skipped],
            "notes": self.notes,
            "guessed": self.confirming,
        }

    def lines(self) -> Iterator[str]:
        skipped = f", {_rows(len(self.skipped))} skipped" if self.skipped else ""
        yield f"{self.path} ({self.holds}): {_rows(self.rows)} read{skipped}"
        shown = self.columns[:_MOST_COLUMNS]
        width = max(len(use.column) for use in shown)
        yield from (f"  column {use.column:{width}}  {use.how}" for use in shown)
        if len(self.columns) > _MOST_COLUMNS:
            yield f"  ... and {len(self.columns) - _MOST_COLUMNS} more columns, which --json lists"
        for why in dict.fromkeys(row.why for row in self.skipped):
            rows = [row for row in self.skipped if row.why == why]
            if len(rows) > _MOST_SKIPPED:
                yield f"  skipped {_rows(len(rows))}, each {why}; --json lists them"
            else:
                yield from (f"  skipped {row.place}, {why}: {row.text[:_SHOWN_CHARACTERS]}" for row in rows)
        yield from (f"  {note}" for note in self.notes)


OnTable = Callable[[TableAccount], None]


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)}"
