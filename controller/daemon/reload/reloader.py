"""Saying that the daemon's files have been edited, and taking them up when `ctl reload` asks."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chargectl.config.errors import Fault, InputError
from chargectl.controller.daemon.api.operator import KEEPS_ITS_FILE, TOO_LATE
from chargectl.controller.daemon.api.requests import Reload
from chargectl.controller.daemon.reload.edited_files import WatchedFiles
from chargectl.controller.daemon.reload.validation import validate_in_subprocess
from chargectl.controller.daemon.service import Service
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.words import counted
from chargectl.drivers.callers import Caller

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.5
_POLL_S = 0.05
_CHANGE_OVER_S = 30.0  # then the watchdog is left to end a daemon that has hung in it
_SETTLE_S = 10.0  # for the new settings' boards and stored state
_BROKER_S = 2.0  # for its connection; an absent broker is a fault like any other

TakeUp = Callable[[], list[str]]  # returns the new file's cautions


class Reloader:
    """`reload` runs on its caller's thread, and hands the change-over to the thread that is in `run`."""

    def __init__(self, service: Service, sources: WatchedFiles) -> None:
        self._service, self._config, self.sources = service, sources.config, sources
        self.trial: Callable[[], Callable[[], None]] | None = None  # gives the one for `try_apart`
        self._edits: dict[Path, str] = {}
        self._refused: tuple[dict[Path, str], str] | None = None  # how the files stood, and why
        self._asked: Future[list[str]] | None = None
        self._under_way, self._looking = threading.Lock(), threading.Lock()
        self._closing = threading.Event()
        service.more_faults.append(self.faults)
        service.operator.reload, service.operator.look = self.reload, self.look
        threading.Thread(target=self._watch, name="sources", daemon=True).start()

    def faults(self) -> Faults:
        cure = "Take it up with: ctl reload" if self.trial else "This run keeps that to its end"
        faults = {
            (FaultKind.EDITED, str(path)): f"{path} has been edited: the daemon still has the old one. {cure}"
            for path in self._edits
        }
        if refused := self._refused:
            faults[FaultKind.RELOAD, ""] = f"the last reload was refused: {refused[1]}"
        return faults

    def look(self) -> bool:
        """Returns whether anything is new. A disk that hangs holds up only the first to look."""
        if not self._looking.acquire(timeout=_POLL_S):
            return False
        try:
            before, self._edits = self._edits, self.sources.edits()
            if self._refused and self._refused[0] != self._edits:
                self._refused = None
            return before != self._edits
        finally:
            self._looking.release()

    def run(self, take_up: TakeUp) -> None:
        """The daemon's loop, and the one after each reload. `take_up` raises InputError to refuse."""
        service = self._service
        service.loop.run()
        while (asked := self._asked) and not asked.done() and not (service.ending or service.loop.done):
            try:
                asked.set_result(take_up())
            except InputError as error:
                if service.between_loops:  # not even the old settings would start
                    raise Fault(*error.problems) from None
                asked.set_exception(error)
            service.loop.run()

    def reload(self, request: Reload, caller: Caller) -> dict[str, Any]:
        if Path(request.config) != self._config.resolve():
            return {"other_file": str(self._config.absolute())}
        if not self.trial:
            raise Fault(KEEPS_ITS_FILE)
        if not caller.left_s:  # a file can permit more than the last did
            raise Fault(TOO_LATE)
        if not self._under_way.acquire(blocking=False):
            raise Fault("A reload is under way already. Ask again once it is over.")
        try:
            if request.step != "take up":
                log.info("reloading %s, by %s", self._config, request.by)
                validate_in_subprocess(self.trial())
            if request.step == "try":
                return {}
            with self._hearing_stops():
                cautions = self._change_over()
        except InputError as error:
            self._note_refusal(error)
            raise
        finally:
            self._under_way.release()
        log.info("%s is taken up", self._config)
        return {"warnings": cautions, "not_off": self._service.not_off_since_reload()}

    def close(self) -> None:
        self._closing.set()

    def _watch(self) -> None:
        while not self._closing.wait(_LOOK_EVERY_S):
            self.look()

    @contextmanager
    def _hearing_stops(self) -> Iterator[None]:
        """A broker keeps only QoS 1 for us, so a second connection listens while the first is replaced."""
        with self._service.loop.components.mqtt.listening_for_stops(_BROKER_S):
            try:
                yield
            finally:
                self._service.loop.components.mqtt.await_connection(_BROKER_S)

    def _change_over(self) -> list[str]:
        service, components = self._service, self._service.loop.components
        asked = self._asked = Future[list[str]]()
        service.loop.end()
        hung_at = components.clock() + _CHANGE_OVER_S
        while not wait([asked], _POLL_S).done:
            if self._closing.is_set():
                raise Fault("The daemon has ended instead. See its log.")
            if service.between_loops and (now := components.clock()) < hung_at:
                components.notifier.feed_watchdog(now)
        service.await_start(_SETTLE_S)
        cautions, self._refused = asked.result(), None
        self.look()
        return cautions

    def _note_refusal(self, error: InputError) -> None:
        for problem in error.problems:
            log.error("the reload is refused: %s", problem)
        first, *others = error.problems
        self.look()
        self._refused = self._edits, first + f" (and {counted(len(others), 'more problem')})" * bool(others)
