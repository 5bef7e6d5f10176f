"""The daemon's status, and telling everyone of each period and each switching once it is on the record."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Event
from chargectl.controller.daemon.api.mqtt import MqttApi
from chargectl.controller.daemon.state.writer import StateWriter
from chargectl.controller.daemon.worker import Result, Worker
from chargectl.controller.report.build_status import describe, summarise
from chargectl.controller.report.set_names import at_step
from chargectl.controller.report.status import HowHeard, Status, Surroundings, Switch
from chargectl.controller.report.words import duration, some
from chargectl.controller.storage.estimates import save_estimates
from chargectl.controller.storage.restraints import save_restraints

log = logging.getLogger(__name__)

_MOST_WAITING = 200  # jobs for each thread; periods beyond that are not reported
_PATIENCE_S = 0.025  # a period is published once it is on the record, or after this long


@dataclass(frozen=True)
class Snapshot:
    """The daemon's state, copied under the loop's lock so that other threads can do the slow reporting."""

    core: Core
    now: float
    surroundings: Surroundings
    heard: dict[int, HowHeard]
    boundary: float  # when the next period begins

    def status(self) -> Status:
        return describe(self.core, self.now, self.surroundings, self.heard)

    def live(self) -> dict[str, bytes]:
        """The live state, packed for the store, from which the next run starts."""
        return {"estimates": save_estimates(self.core, self.now).pack()}


class Reporter:
    """MQTT gets each period's summary on time, and `on_status` gets its whole status a little later."""

    def __init__(
        self, writer: StateWriter | None, mqtt: MqttApi, on_status: Callable[[Status], None]
    ) -> None:
        self._writer, self._mqtt, self._on_status = writer, mqtt, on_status
        self._summaries, self._statuses = Worker("publisher"), Worker("reporter")

    def announce(self, snapshot: Snapshot, journal: list[Event]) -> None:
        recorded, by = threading.Event(), time.monotonic() + _PATIENCE_S

        def publish() -> None:
            summary = summarise(snapshot.core, snapshot.now, snapshot.surroundings)
            recorded.wait(by - time.monotonic())
            self._mqtt.announce(summary)

        def describe_fully() -> None:
            if self._writer:
                self._writer.save_restraints(save_restraints(snapshot.core, snapshot.now, snapshot.boundary))
            status = snapshot.status()
            if self._writer:
                written = self._writer.add_period(status, journal, snapshot.live())
                written.add_done_callback(lambda _: recorded.set())
            else:
                recorded.set()
            _log_period(status)
            self._mqtt.update_home_assistant(status)
            self._on_status(status)

        for worker, job in ((self._summaries, publish), (self._statuses, describe_fully)):
            if worker.backlog < _MOST_WAITING:
                worker.submit(job).add_done_callback(_log_failure)

    def announce_switch(self, switch: Switch) -> None:
        def tell() -> None:
            if self._writer:
                self._writer.add_switch(switch)
            self._mqtt.announce_switch(switch)

        self.then(tell)

    def then(self, job: Callable[[], Result]) -> Future[Result]:
        """Run `job` on the reporter's thread, after everything that has been announced so far."""
        done = self._statuses.submit(job)
        done.add_done_callback(_log_failure)
        return done

    def close(self) -> None:
        self._summaries.close(1)
        self._statuses.close(5)


def _log_failure(job: Future[Any]) -> None:
    if job.exception():
        log.error("reporting a period failed: %r", job.exception())


def _log_period(status: Status) -> None:
    steps = status.get("phase_step", {})
    names = [at_step(name, steps.get(name)) for name in status["on"]]
    on = (
        f"{'would switch on' if status['dry_run'] else 'on'} {some(names, 16)}" if status["on"] else "all off"
    )
    eta = f"; about {duration(status['eta_s'])} to go" if status["eta_s"] else ""
    log.info("period %d: %s, %s: %s%s", status["period"], status["mode"], on, status["reason"], eta)
