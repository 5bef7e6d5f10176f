"""The SQLite file in the state folder: every period, and the latest estimates and learned model."""

import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.versions import refuse_if_later
from chargectl.controller.report.status import Status, Switch
from chargectl.controller.storage.blobs import DamagedBlob, pack_json, unpack_json

VERSION = 2  # 1 had the same tables, with journals of another form
FILE = "record.sqlite3"

_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS live (key TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS chapters (
    id INTEGER PRIMARY KEY AUTOINCREMENT, settings BLOB NOT NULL, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS periods (
    id INTEGER PRIMARY KEY, chapter INTEGER NOT NULL, number INTEGER NOT NULL, time REAL NOT NULL,
    status BLOB NOT NULL, journal BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS switches (id INTEGER PRIMARY KEY, time REAL NOT NULL, switch BLOB NOT NULL);
CREATE INDEX IF NOT EXISTS switches_by_time ON switches (time);
CREATE INDEX IF NOT EXISTS periods_by_number ON periods (number);
CREATE INDEX IF NOT EXISTS periods_by_time ON periods (time);
CREATE INDEX IF NOT EXISTS periods_by_chapter ON periods (chapter);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_PRUNED_AT_ONCE = 200  # so that a period's own write never waits long
STORAGE_ERRORS = (sqlite3.Error, OSError)


@dataclass(frozen=True)
class Checkpoint:
    """A row of the table `chapters`: the settings, and the packed state that a replay starts from."""

    id: int
    settings: Any
    state: bytes


def _check_version(path: Path, db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    refuse_if_later(path, version, VERSION)
    return version


class RecordWriter:
    """Each call is one transaction. After an error the next call opens the file afresh."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self.kept_aside: Path | None = None
        self._db: sqlite3.Connection | None = None

    def live(self) -> dict[str, bytes]:
        """Raises if the file is there and cannot be read."""
        query = "SELECT key, value FROM live WHERE key NOT LIKE '%.corrupt-%'"
        try:
            with self._transaction() as db:
                return dict(db.execute(query))
        except STORAGE_ERRORS:
            if not self.path.exists() or not self.path.stat().st_size:
                return {}
        # On a full disk SQLite cannot make its shared-memory file, which an exclusive reader does without.
        with closing(sqlite3.connect(self.path, timeout=2)) as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            return dict(db.execute(query)) if _check_version(self.path, db) else {}

    def set_live(self, values: Mapping[str, bytes]) -> None:
        with self._transaction() as db:
            db.executemany("REPLACE INTO live VALUES (?, ?)", values.items())

    def add_checkpoint(self, settings: Any, state: bytes) -> int:
        with self._transaction() as db:
            return (
                db.execute("INSERT INTO chapters VALUES (NULL, ?, ?)", [pack_json(settings), state]).lastrowid
                or 0
            )

    def add_period(self, checkpoint: int, status: Status, journal: Any, live: Mapping[str, bytes]) -> None:
        row = [checkpoint, status["period"], status["time"], pack_json(status), pack_json(journal)]
        with self._transaction() as db:
            db.execute("INSERT INTO periods VALUES (NULL, ?, ?, ?, ?, ?)", row)
            db.executemany("REPLACE INTO live VALUES (?, ?)", live.items())

    def add_switch(self, switch: Switch) -> None:
        with self._transaction() as db:
            db.execute("INSERT INTO switches VALUES (NULL, ?, ?)", [switch["time"], pack_json(switch)])

    def extend_journal(self, journal: list[Any], live: Mapping[str, bytes]) -> None:
        """Add what followed the last period's start, when no other period will."""
        with self._transaction() as db:
            for row, blob in db.execute(
                "SELECT id, journal FROM periods ORDER BY id DESC LIMIT 1"
            ).fetchall():
                db.execute(
                    "UPDATE periods SET journal = ? WHERE id = ?",
                    [pack_json(unpack_json(blob) + journal), row],
                )
            db.executemany("REPLACE INTO live VALUES (?, ?)", live.items())

    def prune(self, now: float, *, keep_s: float, period_s: float) -> None:
        """A period goes once the calendar and the count of later periods both say that it is old.

        The calendar alone would cost the whole record if it were wrong for a moment.
        """
        with self._transaction() as db:
            pruned = db.execute(
                "DELETE FROM periods WHERE id IN (SELECT id FROM periods WHERE "
                "id <= (SELECT max(id) FROM periods) - ? AND +time NOT BETWEEN ? AND ? LIMIT ?)",
                [keep_s / period_s, now - keep_s, now, _PRUNED_AT_ONCE],
            )
            if not pruned.rowcount:
                return
            db.execute(
                "DELETE FROM switches WHERE id IN (SELECT id FROM switches WHERE "
                "time < min(?, (SELECT min(time) FROM periods) - ?) LIMIT ?)",
                [now - keep_s, period_s, _PRUNED_AT_ONCE],
            )
            db.execute("DELETE FROM chapters WHERE id < (SELECT min(chapter) FROM periods WHERE chapter > 0)")

    def close(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            with suppress(sqlite3.Error):
                db.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            db = self._db or self._open()
            with db:
                yield db
        except STORAGE_ERRORS as error:
            corrupt = getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPT
            if corrupt:  # before closing, which would write to the file and delete its log
                self._keep_aside()
            self.close()
            raise

    def _open(self) -> sqlite3.Connection:
        if not self.path.exists():  # SQLite would make it 0644, which shuts the operators' group out
            self.path.touch()
            with suppress(OSError):
                self.path.chmod(self.path.parent.stat().st_mode & 0o666)
        db = self._db = sqlite3.connect(self.path, timeout=2, check_same_thread=False)
        new = _check_version(self.path, db) < VERSION
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        if new:
            db.executescript(_SCHEMA)
        return db

    def _keep_aside(self) -> None:
        aside = self.path.with_name(f"{FILE}.corrupt-{time.time_ns()}")
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
        self.kept_aside = aside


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
        return next(
            (
                row[0]
                for row in self._rows("SELECT count(*) FROM periods WHERE time BETWEEN ? AND ?", since, until)
            ),
            0,
        )

    def periods(self, since: float, until: float, with_journal: bool = False) -> Iterator[tuple[Status, Any]]:
        query = "SELECT status, journal FROM periods WHERE +time BETWEEN ? AND ? ORDER BY id"
        for status, journal in self._rows(query, since, until):
            yield self._json(status), self._json(journal) if with_journal else None

    def switches(self, since: float, until: float) -> Iterator[Switch]:
        for row in self._rows(
            "SELECT switch FROM switches WHERE time BETWEEN ? AND ? ORDER BY time, id", since, until
        ):
            yield self._json(row[0])

    def checkpoints(self, since: float, until: float) -> Iterator[Checkpoint]:
        wanted = "SELECT chapter FROM periods WHERE time BETWEEN ? AND ?"
        for number, settings, state in self._rows(
            f"SELECT * FROM chapters WHERE id IN ({wanted}) ORDER BY id", since, until
        ):
            yield Checkpoint(number, self._json(settings), state)

    def has_steps(self, since: float, until: float) -> bool:
        """Whether any charger had phase steps in that time."""
        wanted = "SELECT chapter FROM periods WHERE time BETWEEN ? AND ?"
        rows = self._rows(f"SELECT DISTINCT settings FROM chapters WHERE id IN ({wanted})", since, until)
        return any(c.get("phase_steps", 1) > 1 for row in rows for c in self._json(row[0])["chargers"])

    def journals(self, checkpoint: int) -> Iterator[tuple[int, float, Any]]:
        """Each period's number, time and journal."""
        for number, at, blob in self._rows(
            "SELECT number, time, journal FROM periods WHERE chapter = ? ORDER BY id", checkpoint
        ):
            yield number, at, self._json(blob)

    def _rows(self, query: str, *values: object) -> Iterator[Any]:
        try:
            if self.path.exists():
                with closing(
                    sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=ro", timeout=2, uri=True)
                ) as db:
                    if _check_version(self.path, db):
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
