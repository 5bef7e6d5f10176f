"""The record's tables, and writing them. A corrupt file is kept aside."""

import shutil
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from chargectl.controller.report.status import Status, Switch
from chargectl.controller.storage.blobs import DamagedBlob, pack_json, unpack_json
from chargectl.controller.storage.files import write_synced
from chargectl.controller.storage.record_reader import FILE, STORAGE_ERRORS, VERSION, check_version

_SCHEMA = """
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
COMMIT;
"""
# `age` is the running time of all daemons so far, which no calendar moves. Rows that are `kept` are labelled.
_TO_VERSION_4 = f"""
BEGIN;
ALTER TABLE periods ADD COLUMN age REAL NOT NULL DEFAULT 0;
ALTER TABLE periods ADD COLUMN kept INTEGER NOT NULL DEFAULT 0;
ALTER TABLE switches ADD COLUMN age REAL NOT NULL DEFAULT 0;
ALTER TABLE switches ADD COLUMN kept INTEGER NOT NULL DEFAULT 0;
CREATE TEMP TABLE firsts AS
    SELECT chapter, field(status, 'period_s') AS period_s, field(status, 'label') AS label
    FROM periods WHERE id IN (SELECT min(id) FROM periods GROUP BY chapter);
UPDATE periods SET age = old.age, kept = old.kept FROM (
    SELECT id, sum(period_s) OVER (ORDER BY id) AS age, label IS NOT NULL AS kept
    FROM periods JOIN firsts USING (chapter)) AS old WHERE old.id = periods.id;
UPDATE switches SET (age, kept) = (
    SELECT age, kept FROM periods WHERE periods.time <= switches.time ORDER BY periods.time DESC LIMIT 1)
    WHERE time >= (SELECT min(time) FROM periods);
CREATE INDEX periods_by_age ON periods (kept, age);
CREATE INDEX switches_by_age ON switches (kept, age);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_PRUNED_AT_ONCE = 200  # so that a period's own write never waits long
_SPARE_BYTES = 128 << 10  # This is left free, since pruning and a hold-off need room too.
_LOW_BYTES = 16 << 20  # This is a few times what SQLite's log may hold back from the file.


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
            return dict(db.execute(query)) if check_version(self.path, db) else {}

    def set_live(self, values: Mapping[str, bytes]) -> None:
        with self._transaction() as db:
            db.executemany("REPLACE INTO live VALUES (?, ?)", values.items())

    def add_checkpoint(self, settings: Any, state: bytes) -> int:
        self._refuse_if_full(len(state))
        with self._transaction() as db:
            added = db.execute("INSERT INTO chapters VALUES (NULL, ?, ?)", [pack_json(settings), state])
            return added.lastrowid or 0

    def add_period(self, checkpoint: int, status: Status, journal: Any, live: Mapping[str, bytes]) -> None:
        blobs = pack_json(status), pack_json(journal)
        row = [checkpoint, status["period"], status["time"], *blobs]
        try:
            self._refuse_if_full(sum(map(len, blobs)))
        except OSError:
            self.set_live(live)
            raise
        with self._transaction() as db:
            row += [_age(db, status), status.get("label") is not None]
            db.execute("INSERT INTO periods VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
            db.executemany("REPLACE INTO live VALUES (?, ?)", live.items())

    def add_switch(self, switch: Switch) -> None:
        self._refuse_if_full(len(packed := pack_json(switch)))
        with self._transaction() as db:
            age = "coalesce((SELECT age FROM periods ORDER BY id DESC LIMIT 1), 0)"
            row = [switch["time"], packed, switch.get("label") is not None]
            db.execute(f"INSERT INTO switches VALUES (NULL, ?, ?, {age}, ?)", row)

    def extend_journal(self, journal: list[Any], live: Mapping[str, bytes]) -> None:
        """Add the run's final events to its last period, since no later period will store them."""
        with self._transaction() as db:
            if last := db.execute("SELECT id, journal FROM periods ORDER BY id DESC LIMIT 1").fetchone():
                longer = pack_json(unpack_json(last[1]) + journal)
                db.execute("UPDATE periods SET journal = ? WHERE id = ?", [longer, last[0]])
            db.executemany("REPLACE INTO live VALUES (?, ?)", live.items())

    def prune(self, latest: Status, *, keep_s: float) -> None:
        """What has no label goes once daemons have run for that long since. The calendar has no say."""
        with self._transaction() as db:
            oldest, old = _age(db, latest) - keep_s, "SELECT id FROM {0} WHERE kept = 0 AND age < ? LIMIT ?"
            pruned = db.execute(
                f"DELETE FROM periods WHERE id IN ({old.format('periods')})", [oldest, _PRUNED_AT_ONCE]
            )
            if pruned.rowcount:
                db.execute(
                    f"DELETE FROM switches WHERE id IN ({old.format('switches')})",
                    [oldest, 4 * _PRUNED_AT_ONCE],
                )
                db.execute(
                    "DELETE FROM chapters WHERE id < (SELECT max(id) FROM chapters) "
                    "AND NOT EXISTS (SELECT 1 FROM periods WHERE chapter = chapters.id)"
                )

    def forget_live(self) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM live")

    def close(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            with suppress(sqlite3.Error):
                db.close()

    def _free_bytes(self) -> int:
        return shutil.disk_usage(self.path.parent).free

    def _refuse_if_full(self, size: int) -> None:
        """What pruning has freed inside the file is used again before the file grows."""
        if self._free_bytes() < size + _SPARE_BYTES:
            with self._transaction() as db:
                (pages,) = db.execute("PRAGMA freelist_count").fetchone()
                (page_size,) = db.execute("PRAGMA page_size").fetchone()
            if pages * page_size < size + _SPARE_BYTES // 4:
                raise OSError("the disk is full")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            db = self._db or self._open()
            with db:
                yield db
            # If SQLite's log came to hold more than the disk has room for, nothing could be written.
            if self._free_bytes() < _LOW_BYTES:
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except STORAGE_ERRORS as error:
            corrupt = getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPT
            if corrupt:  # before closing, which would write to the file and delete its log
                self._keep_aside()
            self.close()
            raise

    def _open(self) -> sqlite3.Connection:
        if not self.path.exists():  # SQLite would make it 0644, which shuts the operators' group out
            write_synced(self.path)
        db = self._db = sqlite3.connect(self.path, timeout=2, check_same_thread=False)
        new = check_version(self.path, db) < VERSION
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("PRAGMA secure_delete = FAST")  # or deleting would need as much room as it frees
        if new:
            db.create_function("field", 2, _field)
            db.executescript(_SCHEMA + _TO_VERSION_4)
        return db

    def _keep_aside(self) -> None:
        aside = self.path.with_name(f"{FILE}.corrupt-{time.time_ns()}")
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
        self.kept_aside = aside


def _field(status: bytes, key: str) -> Any:
    """A damaged status must not keep the rest of the record from being taken over."""
    with suppress(DamagedBlob, LookupError, TypeError):
        return unpack_json(status)[key]
    return 0.0 if key == "period_s" else None


def _age(db: sqlite3.Connection, status: Status) -> float:
    """Periods count whether or not there was room to record them."""
    number, age = db.execute("SELECT number, age FROM periods ORDER BY id DESC LIMIT 1").fetchone() or (
        0,
        0.0,
    )
    return float(age + max(status["period"] - number, 0) * status["period_s"])
