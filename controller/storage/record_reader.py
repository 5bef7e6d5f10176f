"""The SQLite file in the state folder: every period, and the latest estimates and learned model.

This reads it. `record_writer.py` has its tables.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError, refuse_if_later
from chargectl.controller.report.status import Status, Switch
from chargectl.controller.storage.blobs import DamagedBlob, unpack_json

# Version 1 had journals of another form, 2 had no `mistimed`, and 3 had no ages and labels in its columns.
VERSION = 4
FILE = "record.sqlite3"

STORAGE_ERRORS = (sqlite3.Error, OSError)
_CHAPTERS = "chapters WHERE id IN (SELECT chapter FROM periods WHERE time BETWEEN ? AND ?)"


@dataclass(frozen=True)
class Checkpoint:
    """A row of the table `chapters`: the settings, and the packed state that a replay starts from."""

    id: int
    settings: Any
    state: bytes


def check_version(path: Path, db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    refuse_if_later(path, version, VERSION)
    return version


class RecordReader:
    """Safe beside a running daemon. A folder with no record reads as an empty one."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE

    def live(self, key: str) -> bytes | None:
        return next((row[0] for row in self._rows("SELECT value FROM live WHERE key = ?", key)), None)

    def period(self, number: int | None = None) -> Status | None:
        """The status at that period or the last one, or None."""
        if number is None:
            rows = self._rows("SELECT status FROM periods ORDER BY id DESC LIMIT 1")
        else:
            rows = self._rows(
                "SELECT status FROM periods WHERE number = ? ORDER BY id DESC LIMIT 1", min(number, 1 << 62)
            )
        return next((self._json(row[0]) for row in rows), None)

    def latest(self, count: int) -> Iterator[Status]:
        """The last periods, the oldest first."""
        query = "SELECT status FROM (SELECT id, status FROM periods ORDER BY id DESC LIMIT ?) ORDER BY id"
        return (self._json(row[0]) for row in self._rows(query, count))

    def count(self, since: float, until: float) -> int:
        rows = self._rows("SELECT count(*) FROM periods WHERE time BETWEEN ? AND ?", since, until)
        return next((row[0] for row in rows), 0)

    def periods(self, since: float, until: float, with_journal: bool = False) -> Iterator[tuple[Status, Any]]:
        # The + keeps SQLite off the index of times, so that it reads in the order of ids and need not sort.
        query = "SELECT status, journal FROM periods WHERE +time BETWEEN ? AND ? ORDER BY id"
        for status, journal in self._rows(query, since, until):
            yield self._json(status), self._json(journal) if with_journal else None

    def switches(self, since: float, until: float) -> Iterator[Switch]:
        query = "SELECT switch FROM switches WHERE time BETWEEN ? AND ? ORDER BY id"
        for row in self._rows(query, since, until):
            yield self._json(row[0])

    def checkpoints(self, since: float, until: float) -> Iterator[Checkpoint]:
        for number, settings, state in self._rows(f"SELECT * FROM {_CHAPTERS} ORDER BY id", since, until):
            yield Checkpoint(number, self._json(settings), state)

    def has_steps(self, since: float, until: float) -> bool:
        """Whether any charger had phase steps in that time."""
        rows = self._rows(f"SELECT DISTINCT settings FROM {_CHAPTERS}", since, until)
        return any(c.get("phase_steps", 1) > 1 for row in rows for c in self._json(row[0])["chargers"])

    def journals(self, checkpoint: int) -> Iterator[tuple[int, float, Any]]:
        """Each period's number, time and journal."""
        query = "SELECT number, time, journal FROM periods WHERE chapter = ? ORDER BY id"
        for number, at, blob in self._rows(query, checkpoint):
            yield number, at, self._json(blob)

    def _rows(self, query: str, *values: object) -> Iterator[Any]:
        try:
            if self.path.exists():
                read_only = f"{self.path.absolute().as_uri()}?mode=ro"
                with closing(sqlite3.connect(read_only, timeout=2, uri=True)) as db:
                    if check_version(self.path, db):
                        yield from db.execute(query, values)
        except STORAGE_ERRORS as error:
            raise self._unreadable(error) from None

    def _json(self, blob: bytes) -> Any:
        try:
            return unpack_json(blob)
        except DamagedBlob as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path}: cannot be read ({error}). Check its permissions. If it is corrupt, "
            "ctl run keeps it aside and starts a new one."
        )
