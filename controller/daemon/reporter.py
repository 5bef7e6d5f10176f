"""The daemon's status, and telling everyone of each period once it is on the record."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from chargectl.controller.core.core import Core, Event
from chargectl.controller.daemon.archive import Archive
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.status import Status, describe, summarise
from chargectl.controller.report.words import duration, some
from chargectl.controller.storage.saving import save_estimates

log = logging.getLogger(__name__)

_MOST_WAITING = 200
_PATIENCE_S = 0.025  # for the record, after which a period is published anyway


@dataclass(frozen=True)
class Snapshot:
    """Quick to take under the control loop's lock. The slow part, `status`, is for other threads."""

    core: Core
    now: float
    surroundings: dict[str, Any]
    problems: dict[int, str]  # with each sensor's messages

    def status(self) -> Status:
        status = describe(self.core, self.now) | self.surroundings
        for sensor, problem in self.problems.items():
            status["sensors"][sensor]["problem"] = problem
        return status


class Reporter:
    """`herald` gets each period's summary on time, and `listeners` its whole status a little later."""

    def __init__(self, archive: Archive | None, herald: Callable[[Status], None]) -> None:
        self.listeners: list[Callable[[Status], None]] = [_log_period]
        self._archive, self._herald = archive, herald
        self._prompt, self._thorough = Worker("herald"), Worker("reporter")

    def announce(self, snapshot: Snapshot, journal: list[Event]) -> None:
        recorded, by = threading.Event(), time.monotonic() + _PATIENCE_S

        def herald() -> None:
            summary = summarise(snapshot.core, snapshot.now) | snapshot.surroundings
            recorded.wait(by - time.monotonic())
            self._herald(summary)

        def describe_fully() -> None:
            status = snapshot.status()
            if self._archive:
                written = self._archive.add_period(status, journal, save_estimates(snapshot.core))
                written.add_done_callback(lambda _: recorded.set())
            else:
                recorded.set()
            for listener in self.listeners:
                listener(status)

        for worker, job in ((self._prompt, herald), (self._thorough, describe_fully)):
            if worker.backlog < _MOST_WAITING:
                worker.submit(job).add_done_callback(_log_failure)

    def then(self, job: Callable[[], None]) -> None:
        """After all that has been announced so far."""
        self._thorough.submit(job).add_done_callback(_log_failure)

    def close(self) -> None:
        self._prompt.close(1)
        self._thorough.close(5)


def _log_failure(job: Future[None]) -> None:
    if job.exception():
        log.error("reporting a period failed: %r", job.exception())


def _log_period(status: Status) -> None:
    on = (
        f"{'would switch on' if status['dry_run'] else 'on'} {some(status['on'], 16)}"
        if status["on"]
        else "all off"
    )
    eta = f"; about {duration(status['eta_s'])} to go" if status["eta_s"] else ""
    log.info("period %d: %s, %s: %s%s", status["period"], status["mode"], on, status["reason"], eta)
