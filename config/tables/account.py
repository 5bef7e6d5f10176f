"""An account of how a table was read, so that no column or row is dropped unseen."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

_MOST_COLUMNS, _MOST_SKIPPED = 40, 10  # These limit the text listing. The JSON lists everything.


@dataclass(frozen=True)
class ColumnUse:
    column: str
    read_as: str | None  # None if it is ignored
    unit: str | None  # the unit that its numbers are taken to be in
    how: str  # the same, in words for the listing


@dataclass(frozen=True)
class Skipped:
    place: str
    why: str
    text: str


@dataclass
class TableAccount:
    path: Path
    holds: str  # such as "sensors"
    rows: int = 0
    columns: list[ColumnUse] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def document(self) -> dict[str, Any]:
        return {"file": str(self.path)} | {key: value for key, value in asdict(self).items() if key != "path"}

    def lines(self) -> Iterator[str]:
        yield f"{self.path} ({self.holds}): rows read: {self.rows}, skipped: {len(self.skipped)}"
        width = max(len(use.column) for use in self.columns[:_MOST_COLUMNS])
        yield from (f"  column {use.column:{width}}  {use.how}" for use in self.columns[:_MOST_COLUMNS])
        yield from (
            f"  skipped {row.place}, {row.why}: {row.text[:60]}" for row in self.skipped[:_MOST_SKIPPED]
        )
        if len(self.columns) > _MOST_COLUMNS or len(self.skipped) > _MOST_SKIPPED:
            yield "  ... and more, which --json lists"
        yield from (f"  {note}" for note in self.notes)


OnTable = Callable[[TableAccount], object]
