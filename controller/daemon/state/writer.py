"""Writing the record and the live state, on threads of their own. No failure here disturbs control."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.schema import Testbed
from chargectl.controller.core.events import Event
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import Status, Switch
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.arrays import Arrays, pack_arrays
from chargectl.controller.storage.blobs import DamagedBlob, pack_json, unpack_json
from chargectl.controller.storage.journal import write_journal
from chargectl.controller.storage.record_reader import STORAGE_ERRORS
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.controller.storage.recorded_paths import made_relative
from chargectl.controller.storage.restraints import SavedRestraints, write_restraints

if TYPE_CHECKING:
    from chargectl.controller.storage.redis_state import RedisState

log = logging.getLogger(__name__)

LIVE_KEYS = ("learned", "estimates")

_MOST_WAITING = 200  # writes to the disk
_MOST_WAITING_REDIS = 8  # writes to Redis, where only the newest matters
_NOT_IN_CHECKPOINTS: Any = {
    "store": True,
    "mqtt": True,
    "http": True,
    "boards": {"__all__": {"port", "options"}},
}
_CHECKPOINT_EVERY_S = 6 * 3600
_LEAST_CHECKPOINTS = 8  # within keep_days, so that most of the record can be replayed
_PACKING_SHARE = 0.02  # saving the learned model may take at most this share of the time
_PACKING_PATIENCE_S = 60.0


class StateWriter:
    def __init__(self, testbed: Testbed, folder: Path, bench: Bench, redis: "RedisState | None") -> None:
        self._restraints_file, self._restraints = bench.restraints_file, Worker("restraints")
        self._home = bench.config.absolute().parent
        self._newest_restraints: SavedRestraints | None = None
        self._testbed, self._redis, self._record = testbed, redis, RecordWriter(folder)
        self._disk, self._packer, self._network = Worker("record"), Worker("packer"), Worker("redis")
        self._checkpoint = 0  # 0 is none: periods are still recorded, but cannot be replayed
        self._checkpoint_due = self._learned_due = 0.0
        self._fault: str | None = None
        self.writable = False  # only once the stored state is loaded, since a write would overwrite it
        self.leading = False  # only the leader writes to Redis

    def faults(self) -> Faults:
        return {(FaultKind.STORE, ""): self._fault} if self._fault else {}

    def load(self) -> dict[str, bytes] | None:
        """The newer of the folder's live state and Redis's, or None if the folder's cannot be read.

        This waits, so it is not for the control thread.
        """
        ours = self._disk.submit(self._read).result()
        if ours is None or not (redis := self._redis):
            return ours
        theirs = {key: value for key in LIVE_KEYS if (value := redis.live(key))}
        return ours | theirs if _period_of(theirs) >= _period_of(ours) else theirs | ours

    def keep_aside(self, key: str, value: bytes, error: Exception) -> None:
        aside = f"{key}.corrupt-{time.time_ns()}"
        log.warning(
            "the stored %s is damaged (%s), so we start without it. It is kept as %s", key, error, aside
        )
        self._disk.submit(lambda: self._guarded(lambda: self._record.set_live({aside: value})))

    def wants_checkpoint(self, now: float) -> bool:
        return now >= self._checkpoint_due and not self._fault

    def add_checkpoint(self, now: float, core: Arrays, learning: Future[Arrays]) -> None:
        self._checkpoint_due = now + min(_CHECKPOINT_EVERY_S, self._keep_s / _LEAST_CHECKPOINTS)
        settings = self._testbed.model_dump(exclude=_NOT_IN_CHECKPOINTS, exclude_defaults=True, mode="json")

        def write() -> None:
            self._checkpoint = self._record.add_checkpoint(
                made_relative(settings, self._home), pack_arrays(core | learning.result())
            )

        self._write(write)

    def add_period(self, status: Status, journal: Sequence[Event], live: Mapping[str, bytes]) -> Future[bool]:
        if self._redis:
            self._write_to_redis({**live, "status": pack_json(status)})

        def write() -> None:
            try:
                self._record.add_period(self._checkpoint, status, write_journal(journal), live)
            finally:  # pruning matters most when the write has failed on a full disk
                self._record.prune(status, keep_s=self._keep_s)
            self._fault = None

        return self._write(write)

    def end_period(self, journal: Sequence[Event], live: Mapping[str, bytes]) -> None:
        """At the end of a run, record what has happened since the last period began."""
        self._write_to_redis(live)
        self._write(lambda: self._record.extend_journal(write_journal(journal), live))

    def add_switch(self, switch: Switch) -> None:
        self._write(lambda: self._record.add_switch(switch))

    def save_restraints(self, saved: SavedRestraints) -> None:
        """They do not wait for the record, and a slow disk gets only the newest."""

        def write() -> None:
            if saved is self._newest_restraints:
                write_restraints(self._restraints_file, saved)

        self._newest_restraints = saved
        self._restraints.submit(write)
        self._write_to_redis({"restraints": saved.pack()})

    def wants_learned(self, now: float) -> bool:
        return now >= self._learned_due

    def save_learned(self, now: float, learned: Future[Arrays | None]) -> None:
        """Pack and store the learned model. That has a thread of its own, so that no period's write waits."""
        self._learned_due, writable = now + _PACKING_PATIENCE_S, self.writable

        def pack() -> None:
            if arrays := learned.result():
                started = time.monotonic()
                live = {"learned": pack_arrays(arrays)}
                self._learned_due = now + (time.monotonic() - started) / _PACKING_SHARE
                if writable:
                    self._write_to_redis(live)
                    self._write(lambda: self._record.set_live(live))

        self._packer.submit(pack)

    def close(self) -> None:
        self._restraints.close(10)
        self._packer.close(10)
        self._disk.submit(self._record.close)
        self._disk.close(10)
        self._network.close(2)

    @property
    def _keep_s(self) -> float:
        return self._testbed.store.keep_days * 86400

    def _read(self) -> dict[str, bytes] | None:
        aside = self._record.kept_aside
        try:
            live = self._record.live()
        except STORAGE_ERRORS as error:
            self._fault = (
                f"the stored state cannot be read: {self._record.path}: {error}. Until it can, "
                "nothing is recorded. Check the disk and its permissions"
            )
            return None
        self._fault = None
        if self._record.kept_aside != aside:
            self._warn_of_corruption()
        return live

    def _write_to_redis(self, live: Mapping[str, bytes]) -> None:
        redis = self._redis if self.leading and self.writable else None
        if redis and self._network.backlog < _MOST_WAITING_REDIS:
            self._network.submit(lambda: redis.set_live(live))

    def _write(self, job: Callable[[], None]) -> Future[bool]:
        """Queue a write to the disk. The future gives whether it was written."""
        if self.writable:
            if self._disk.backlog < _MOST_WAITING:
                return self._disk.submit(lambda: self._guarded(job))
            self._note_failure("the disk is too slow")
        skipped: Future[bool] = Future()
        skipped.set_result(False)
        return skipped

    def _guarded(self, job: Callable[[], None], again: bool = True) -> bool:
        aside = self._record.kept_aside
        try:
            job()
        except STORAGE_ERRORS as error:
            if self._record.kept_aside == aside or not again:
                self._note_failure(str(error))
                return False
            self._warn_of_corruption()
            self._checkpoint, self._checkpoint_due, self._learned_due = 0, 0.0, 0.0
            return self._guarded(job, again=False)
        return True

    def _warn_of_corruption(self) -> None:
        log.warning("%s is corrupt. It is kept as %s", self._record.path, self._record.kept_aside)

    def _note_failure(self, cause: str) -> None:
        self._checkpoint, self._checkpoint_due = 0, 0.0
        self._fault = (
            f"periods are not being recorded: {self._record.path}: {cause}. "
            "Check the disk's space and permissions, or lower [store] keep_days"
        )


def _period_of(live: Mapping[str, bytes]) -> int:
    with suppress(DamagedBlob, LookupError, TypeError, ValueError):
        return int(unpack_json(live["estimates"])["period"])
    return -1
