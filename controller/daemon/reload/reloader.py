"""Carrying out `ctl reload`: validate the edited file, switch everything off, and start a new loop on it."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Testbed
from chargectl.controller.daemon.api.operator import TOO_LATE
from chargectl.controller.daemon.api.requests import Reload
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.daemon.reload.edited_files import Load, WatchedFiles
from chargectl.controller.daemon.reload.validation import (
    problems_of,
    refuse_what_needs_a_restart,
    validate_in_subprocess,
)
from chargectl.controller.daemon.service import MakeDashboard, Service
from chargectl.controller.daemon.start_checks import all_cautions
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.words import counted
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.drivers.callers import Caller

log = logging.getLogger(__name__)
_POLL_S = 0.05
_CHANGE_OVER_S = 30.0  # after this we stop feeding the watchdog, so that it ends a hung reload
_SETTLE_S = 10.0  # the longest wait for the new loop to try its boards and load the stored state
_BROKER_S = 2.0  # the longest wait for the broker; after that its absence is a fault like any other


class ReloadableService(Service):
    """A reload is asked for on the caller's thread, which hands the change-over to the thread in `run`."""

    edit_advice = "Take it up with: ctl reload"
    files: WatchedFiles

    def __init__(
        self,
        policy: Policy,
        options: RunOptions,
        make_dashboard: MakeDashboard,
        files: WatchedFiles,
        *,
        load: Load,
        planners: ExitStack,
    ) -> None:
        """`load` reads the file again. `planners` holds the processes of the planner that is in use."""
        super().__init__(policy, options, make_dashboard, files)
        self._load, self._planners = load, planners
        self._refused: tuple[dict[Path, str], str] | None = None  # the edits that were refused, and why
        self._asked: Future[list[str]] | None = None
        self._under_way = threading.Lock()

    def run(self) -> None:
        self.loop.run()
        while (asked := self._asked) and not asked.done() and not (self.ending or self.loop.done):
            try:
                asked.set_result(self._take_up())
            except InputError as error:
                if self.between_loops:  # not even the old settings would start
                    raise Fault(*error.problems) from None
                asked.set_exception(error)
            self.loop.run()

    def look_at_files(self) -> bool:
        """A refusal is a fault only until the files are edited again."""
        changed = super().look_at_files()
        if (refused := self._refused) and refused[0] != self.files.edited:
            self._refused = None
        return changed

    def faults(self) -> Faults:
        faults = super().faults()
        if refused := self._refused:
            faults[FaultKind.RELOAD, ""] = f"the last reload was refused: {refused[1]}"
        return faults

    def _reload(self, request: Reload, caller: Caller) -> dict[str, Any]:
        if not caller.left_s:  # a new file may permit more than the old, so a late request is refused
            raise Fault(TOO_LATE)
        if not self._under_way.acquire(blocking=False):
            raise Fault("A reload is under way already. Ask again once it is over.")
        config, running = self.files.config, self.loop.components.planning.policy.testbed
        try:
            if request.step != "take up":
                log.info("reloading %s, by %s", config, request.by)
                validate_in_subprocess(
                    partial(_try_to_start, config, self._load, running, self.options, self._make_dashboard)
                )
            if request.step == "try":
                return {}
            with self._hearing_stops():
                cautions = self._await_change_over()
        except InputError as error:
            self._note_refusal(error)
            raise
        finally:
            self._under_way.release()
        log.info("%s is taken up", config)
        return {"warnings": cautions, "not_off": self._still_not_off()}

    def _take_up(self) -> list[str]:
        """Change over to the new file, and return its cautions.

        The file may have changed since it was validated. If it is then refused, the old settings restart.
        """
        config, old = self.files.config, self.loop.components.planning.policy
        self.close(reloading=True)
        with ExitStack() as new_planners:
            try:
                testbed, files = WatchedFiles.read(config, self._load)
                refuse_what_needs_a_restart(config, old.testbed, testbed)
                self.reopen(make_policy(testbed, make=new_planners.enter_context(planners_for_daemon())))
            except Exception as error:
                if not self.between_loops:
                    raise
                self.reopen(old)
                raise InputError(*problems_of(error)) from None
            self._planners.close()
            self._planners.enter_context(new_planners.pop_all())
        self.files = files
        for caution in (cautions := list(all_cautions(config, self.options.folder, testbed))):
            log.warning("%s", caution)
        return cautions

    @contextmanager
    def _hearing_stops(self) -> Iterator[None]:
        """Listen for stops on a second MQTT connection while the first is replaced.

        A broker would keep only the stops that were sent at QoS 1 for an absent client.
        """
        with self.loop.components.mqtt.listening_for_stops(_BROKER_S):
            try:
                yield
            finally:
                self.loop.components.mqtt.await_connection(_BROKER_S)

    def _await_change_over(self) -> list[str]:
        asked = self._asked = Future[list[str]]()
        self.loop.end()
        hung_at = self.options.clock() + _CHANGE_OVER_S
        while not wait([asked], _POLL_S).done:
            if self._closed.is_set():
                raise Fault("The daemon has ended instead. See its log.")
            if self.between_loops and (now := self.options.clock()) < hung_at:
                self.resources.notifier.feed_watchdog(now)
        self.await_start(_SETTLE_S)
        cautions, self._refused = asked.result(), None
        self.files.refresh()
        return cautions

    def _still_not_off(self) -> dict[str, str]:
        """The boards that failed the off before the reload, unless the new settings have mended them."""
        with self.loop.changed:
            mended = {b["id"] for b in self.loop.components.boards.listed() if not b["fault"]}
        left = off_report(self._former_boards.outcomes() if self._former_boards else {})["not_off"]
        return {board: why for board, why in self._in_doubt.items() if board not in mended} | left

    def _note_refusal(self, error: InputError) -> None:
        for problem in error.problems:
            log.error("the reload is refused: %s", problem)
        first, *others = error.problems
        self.files.refresh()
        more = f" (and {counted(len(others), 'more problem')})" if others else ""
        self._refused = self.files.edited, first + more


def _try_to_start(
    config: Path, load: Load, running: Testbed, options: RunOptions, make_dashboard: MakeDashboard
) -> None:
    """Do all of a start that touches nothing of the running daemon's."""
    testbed = load()
    refuse_what_needs_a_restart(config, running, testbed)
    service = Service(make_policy(testbed), options, make_dashboard)
    with service.resources.emulators:
        service.dashboard.refuse_if_port_taken(running.http)
