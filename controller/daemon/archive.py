"""Writing the record and the live state, on threads of their own. No failure here disturbs control."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.schema import Testbed
from chargectl.controller.daemon.worker import Result, Worker
from chargectl.controller.report.status import Faults, Status
from chargectl.controller.storage.blobs import pack_arrays, pack_json
from chargectl.controller.storage.record import STORAGE_ERRORS, RecordWriter
from chargectl.model.state import Arrays

if TYPE_CHECKING:
    from chargectl.controller.storage.shared import Shared

log = logging.getLogger(__name__)

_MOST_WAITING = 200
_NOT_NEEDED: Any = {"store": True, "mqtt": True, "http": True, "boards": {"__all__": {"port", "options"}}}
_LONGEST_CHAPTER_S = 6 * 3600


class Archive:
    def __init__(self, testbed: Testbed, folder: Path, shared: "Shared | None") -> None:
        self._testbed, self._shared, self._record = testbed, shared, RecordWriter(folder)
        self._disk, self._packer, self._network = Worker("record"), Worker("packer"), Worker("redis")
        self._chapter = 0  # none: periods are still recorded, but cannot be replayed
        self._chapter_due = self._learned_due = 0.0
        self._fault: str | None = None

    def faults(self) -> Faults:
        return {("store", ""): self._fault} if self._fault else {}

    def load(self, key: str) -> bytes | None:
        """Redis has the newer copy, if it has one. This waits, so it is not for the control thread."""
        if self._shared and (value := self._shared.live(key)):
            return value
        return self._disk.submit(lambda: self._guarded(lambda: self._record.live(key))).result()

    def keep_aside(self, key: str, value: bytes, error: Exception) -> None:
        aside = f"{key}.corrupt-{time.time_ns()}"
        log.warning(
            "the stored %s state is damaged (%r), so we start without it. It is kept as %s", key, error, aside
        )
        self._write(lambda: self._record.set_live({aside: value}))

    def wants_chapter(self, now: float) -> bool:
        return now >= self._chapter_due and not self._fault

    def begin_chapter(self, now: float, core: Arrays, policy: Future[Arrays]) -> None:
        self._chapter_due = now + min(_LONGEST_CHAPTER_S, self._testbed.store.keep_days * 86400 / 8)
        settings = self._testbed.model_dump(exclude=_NOT_NEEDED, exclude_defaults=True, mode="json")

        def write() -> None:
            self._chapter = self._record.begin_chapter(settings, pack_arrays(core | policy.result()))

        self._write(write)

    def add_period(self, status: Status, journal: Any, estimates: Mapping[str, Any]) -> Future[None]:
        live = {"estimates": pack_json(estimates)}
        if self._shared:
            self._share(live | {"status": pack_json(status)})

        def write() -> None:
            self._record.add_period(self._chapter, status, journal, live)
            self._record.prune(status["time"] - self._testbed.store.keep_days * 86400)
            self._fault = None

        return self._write(write)

    def add_switch(self, period: int, on: list[str], unknown: list[str], mode: str, reason: str) -> None:
        switch = {
            "time": time.time(),
            "period": period,
            "on": on,
            "unknown": unknown,
            "mode": mode,
            "reason": reason,
        }
        self._write(lambda: self._record.add_switch(switch))

    def wants_learned(self, now: float) -> bool:
        return now >= self._learned_due

    def save_learned(self, now: float, learned: Future[Arrays | None]) -> None:
        """As often as takes about 2% of the time. It is packed aside, so that no period's write waits."""
        self._learned_due = now + 60

        def pack() -> None:
            if arrays := learned.result():
                started = time.monotonic()
                live = {"learned": pack_arrays(arrays)}
                self._learned_due = now + 50 * (time.monotonic() - started)
                self._share(live)
                self._write(lambda: self._record.set_live(live))

        self._packer.submit(pack)

    def close(self) -> None:
        self._packer.close(10)
        self._disk.submit(self._record.close)
        self._disk.close(10)
        self._network.close(2)

    def _share(self, live: Mapping[str, bytes]) -> None:
        if (shared := self._shared) and self._network.backlog < 4:
            self._network.submit(lambda: shared.set_live(live))

    def _write(self, job: Callable[[], None]) -> Future[None]:
        if self._disk.backlog < _MOST_WAITING:
            return self._disk.submit(lambda: self._guarded(job))
        self._lose("the disk is too slow")
        return Future()

    def _guarded(self, job: Callable[[], Result], again: bool = True) -> Result | None:
        aside = self._record.kept_aside
        try:
            return job()
        except STORAGE_ERRORS as error:
            if self._record.kept_aside == aside or not again:
                self._lose(str(error))
                return None
            log.warning(
                "%s is corrupt (%s). It is kept as %s", self._record.path, error, self._record.kept_aside
            )
            self._chapter, self._chapter_due, self._learned_due = 0, 0.0, 0.0
            return self._guarded(job, again=False)

    def _lose(self, cause: str) -> None:
        self._chapter, self._chapter_due = 0, 0.0
        self._fault = (
            f"periods are not being recorded: {self._record.path}: {cause}. "
            "Check the disk's space and permissions"
        )
