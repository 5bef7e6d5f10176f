"""One run of the daemon, from claiming the state folder to the last off. This puts its parts together."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, Self

from chargectl.config.errors import Fault
from chargectl.config.schema import Http
from chargectl.controller.daemon.api.operator import Operator
from chargectl.controller.daemon.api.requests import Reload
from chargectl.controller.daemon.components import Components, RunOptions, RunResources
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.reload.edited_files import WatchedFiles
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.daemon.start_checks import why_not_now
from chargectl.controller.daemon.state.folder_guard import FolderGuard
from chargectl.controller.daemon.state.former_boards import FormerBoards
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import Status
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.drivers.callers import Caller
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.reports import OffOutcome

_THREAD_SWITCH_S = 0.001  # a fifth of Python's own, so that a busy thread delays the loop less
_LOOK_AT_FILES_EVERY_S = 0.5


class Dashboard(Protocol):
    """The HTTP server, which is in a layer above the daemon."""

    def start(self, operator: Operator) -> None: ...
    def close(self) -> None: ...
    def faults(self) -> Faults: ...
    def serves_like(self, other: Any) -> bool: ...
    def refuse_if_port_taken(self, running: Http) -> None: ...


MakeDashboard = Callable[[Http], Dashboard]


class Service:
    """A daemon that keeps the settings that it began with. `ReloadableService` can take up new ones."""

    edit_advice = "This run keeps that to its end"

    def __init__(
        self,
        policy: Policy,
        options: RunOptions,
        make_dashboard: MakeDashboard,
        files: WatchedFiles | None = None,
    ) -> None:
        """Raises InputError for settings that could not start. It opens nothing but emulators."""
        self.options, self.files = options, files or (options.config and WatchedFiles(options.config))
        self.resources = RunResources(policy.testbed, options)
        self.operator = Operator(self.reload, self.look_at_files)
        # How the last off ended on each board, once the loop has ended.
        self.outcomes: dict[str, OffOutcome] = {}
        self.ending = False
        self.between_loops = False
        self._make_dashboard, self.dashboard = make_dashboard, make_dashboard(policy.testbed.http)
        self._folder_guard: FolderGuard | None = None
        self._former_boards: FormerBoards | None = None
        self._in_doubt: dict[str, str] = {}  # the boards that the last loop used, and could not switch off
        self._closed = threading.Event()
        try:
            self._adopt(self._new_loop(policy))
        except BaseException:
            self.resources.emulators.close()
            raise
        self.operator.attach(self.loop, self._former_boards)

    @contextmanager
    def serving(self) -> Iterator[Self]:
        """Within the block, call `run`. However the block is left, everything is switched off."""
        options, stops, lease = self.options, self.resources.stops, self.resources.lease
        with self.resources.emulators, ExitStack() as stack:
            # The stack unwinds in reverse: the control socket closes, the boards go off, and only then are
            # the lease and the folder given up. The dashboard, which a reload may replace, closes last.
            stack.callback(lambda: self.dashboard.close())
            stack.enter_context(on_signals(self.end))
            if not options.dry_run:
                guard = FolderGuard(stops, shared=bool(lease), mend_others=self._mend_wiring_note)
                self._folder_guard = stack.enter_context(closing(guard))
            self.gather_stops()
            if lease:
                stack.callback(lambda: lease.close(everything_off=self.loop.ended_off))
                lease.start()
            if options.attended and (obstacle := why_not_now(stops, lease)):
                raise Fault(obstacle)
            stack.callback(self.close)
            self.open()
            if self._folder_guard:
                stack.callback(self._folder_guard.stop_listening)
                self._folder_guard.start(self.operator.answer)
            # Our threads share one interpreter, so switch between them sooner, and scan less for garbage.
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_THREAD_SWITCH_S)
            gc.freeze()
            self.resources.notifier.send("READY=1")
            stack.callback(self._closed.set)
            threading.Thread(target=self._watch_files, name="files", daemon=True).start()
            self.dashboard.start(self.operator)
            yield self

    def run(self) -> None:
        self.loop.run()

    def end(self) -> None:
        """Safe in a signal handler."""
        self.ending = True
        self.loop.end()

    @property
    def not_off(self) -> dict[str, str]:
        return off_report(self.outcomes)["not_off"]

    def gather_stops(self) -> None:
        """Collect the stops from their spare copies, and from the last run's state folder if it differs."""
        if not self.options.config:
            return
        stops, found = self.resources.stops, StateLocator.at(self.options.config, self.options.folder)
        stops.copies = [*found.spare_folders, *found.former_folders]
        stops.known()
        stops.copies = found.spare_folders
        if not self.options.dry_run:
            # Under systemd, an operator's `ctl stop` would otherwise make one that we cannot write.
            for spare in found.spare_folders:
                with suppress(OSError):
                    spare.mkdir()
            stops.store()

    def open(self) -> None:
        """Send the offs that must go out before the loop opens any port."""
        lease, wirings = self.resources.lease, self.loop.components.boards.wirings
        if lease and not lease.is_held:  # a live holder has its local ports locked
            switch_off([w for w in wirings if not lease.taken or w.board.has_lockable_port])
        if self._former_boards:
            self._former_boards.start(tries_now=not (lease and lease.taken))

    def close(self, reloading: bool = False) -> None:
        """Switch everything off, and store what the next loop takes up."""
        self.resources.notifier.send("RELOADING=1" if reloading else "STOPPING=1")
        if self.between_loops:
            return
        self.between_loops = True
        if reloading:
            self.operator.pause()
        self.outcomes = self.loop.close("the daemon is reloading" if reloading else "the daemon has ended")
        if self._former_boards:
            self._in_doubt = {b: why for b, why in self.not_off.items() if self._former_boards.has_used(b)}
            self.outcomes = self._former_boards.close(self.outcomes)

    def reopen(self, policy: Policy) -> None:
        """Start a new loop after `close`. If this raises, everything is still off, and it can be retried."""
        dashboard, loop = self._make_dashboard(policy.testbed.http), self._new_loop(policy)
        loop.follow(self.loop)
        self._adopt(loop)
        loop.ending = self.ending
        self.open()
        self.outcomes, self.between_loops = {}, False
        self.operator.attach(loop, self._former_boards)
        gc.unfreeze()  # or the last loop would never be collected
        gc.collect()
        gc.freeze()
        self.resources.notifier.send("READY=1")
        # A dashboard whose settings are the same serves right through, so no stop finds its port closed.
        if not dashboard.serves_like(self.dashboard):
            self.dashboard.close()
            self.dashboard = dashboard
            dashboard.start(self.operator)

    def await_start(self, timeout_s: float) -> None:
        """Wait until the loop has loaded the stored state and has tried its boards."""
        loop = self.loop

        def started() -> bool:
            working = loop.standby is False and not loop.core.interlock.starting
            return bool(loop.standby) or (working and loop.components.boards.settled)

        with loop.changed:
            loop.changed.wait_for(started, timeout_s)

    def reload(self, request: Reload, caller: Caller) -> dict[str, Any]:
        """Answer `ctl reload`, which asks every daemon on the state folder."""
        if (config := self.options.config) and Path(request.config) != config.resolve():
            return {"other_file": str(config.absolute())}
        return self._reload(request, caller)

    def look_at_files(self) -> bool:
        return bool(self.files and self.files.refresh())

    def faults(self) -> Faults:
        """The faults of the parts that outlast a loop."""
        faults = Faults()
        for part in (self._former_boards, self._folder_guard, self.dashboard):
            faults |= part.faults() if part else {}
        for path in self.files.edited if self.files else ():
            text = f"{path} has been edited: the daemon still has the old one. {self.edit_advice}"
            faults[FaultKind.EDITED, str(path)] = text
        return faults

    def _reload(self, request: Reload, caller: Caller) -> dict[str, Any]:
        raise Fault("This run keeps the file that it began with. Only ctl run, with no script, can reload.")

    def _new_loop(self, policy: Policy) -> Loop:
        def obey(message: dict[str, Any], caller: Caller) -> None:
            self.operator.carry_out(message, caller, wait=False)

        return Loop(Components(policy, self.resources, obey=obey, on_status=self._on_status), self.faults)

    def _adopt(self, loop: Loop) -> None:
        """Make it the present loop, and tell it what the wiring note knows of earlier runs."""
        self.loop, options, earlier = loop, self.options, self._former_boards
        if options.config and not options.dry_run:
            found = StateLocator.at(options.config, options.folder)
            found.note = (earlier and earlier.unsaved_note) or found.note
            ours = options.folder.resolve()
            loop.persistence.former_folders = [f for f in found.former_folders if f.resolve() != ours]
            self._former_boards = FormerBoards(loop, found)

    def _on_status(self, status: Status) -> None:
        self.operator.history.add(status)
        self.resources.notifier.send(f"STATUS={status['mode']}: {status['reason']}")
        if self.options.on_period:
            self.options.on_period(status)

    def _mend_wiring_note(self) -> None:
        if self._former_boards and not self.between_loops:
            self._former_boards.mend()

    def _watch_files(self) -> None:
        while not self._closed.wait(_LOOK_AT_FILES_EVERY_S):
            self.look_at_files()
