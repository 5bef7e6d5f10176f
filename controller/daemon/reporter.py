"""The daemon's status, and telling everyone of each period once it is on the record."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Any

from controller.core.core import Core, Event
from controller.core.saving import save_estimates
from controller.core.status import Status, describe
from controller.core.words import duration, some
from controller.daemon.archive import Archive
from controller.daemon.worker import Worker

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
    def __init__(self, archive: Archive | None) -> None:
        self.listeners: list[Callable[[Status], None]] = [_log_period]
        self._archive = archive
        self._worker = Worker("reporter")

    def announce(self, snapshot: Snapshot, journal: list[Event]) -> None:
        if self._worker.backlog < _MOST_WAITING:
            self.then(lambda: self._announce(snapshot, journal))

    def then(self, job: Callable[[], None]) -> None:
        """After all that has been announced so far."""

        def guarded() -> None:
            try:
                job()
            except Exception as error:
                log.error("reporting a period failed: %r", error)

        self._worker.submit(guarded)

    def close(self) -> None:
        self._worker.close(5)

    def _announce(self, snapshot: Snapshot, journal: list[Event]) -> None:
        status = snapshot.status()
        if archive := self._archive:
            written = archive.add_period(status, journal, save_estimates(snapshot.core, time.time()))
            wait([written], _PATIENCE_S)
        for listener in self.listeners:
            listener(status)


def _log_period(status: Status) -> None:
    on = (
        f"{'would switch on' if status['dry_run'] else 'on'} {some(status['on'], 16)}"
        if status["on"]
        else "all off"
    )
    eta = f"; about {duration(status['eta_s'])} to go" if status["eta_s"] else ""
    log.info("period %d: %s, %s: %s%s", status["period"], status["mode"], on, status["reason"], eta)
