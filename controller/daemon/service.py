"""One run of the daemon, from claiming the state folder to the last off. A reload gives it a new loop."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from chargectl.config.errors import Fault
from chargectl.controller.core.core import Core
from chargectl.controller.daemon.api.mqtt import session_name
from chargectl.controller.daemon.api.operator import Operator
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.daemon.start_checks import why_not_now
from chargectl.controller.daemon.state.folder_guard import FolderGuard
from chargectl.controller.daemon.state.former_boards import FormerBoards
from chargectl.controller.report.fault_kinds import Faults
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.reports import OffOutcome

_SWITCH_INTERVAL_S = 0.001  # a fifth of Python's own, so that a busy thread delays the loop less


class Service:
    def __init__(
        self, components: Components, config: Path | None, finished: Callable[[Core, float], bool] | None
    ) -> None:
        self._config, self._finished = config, finished
        self.more_faults: list[Callable[[], Faults]] = []
        self.outcomes: dict[str, OffOutcome] = {}  # of the last off, once the loop has ended
        self.ending = False
        self.between_loops = False
        self.loop = Loop(components, finished)
        self._wiring = self._keep_wiring(None)
        self._in_doubt: dict[str, str] = {}  # the boards that the last loop used, and could not switch off
        self.operator = Operator(self.loop, self._wiring)

    @property
    def not_off(self) -> dict[str, str]:
        return off_report(self.outcomes)["not_off"]

    def end(self) -> None:
        """Safe in a signal handler."""
        self.ending = True
        self.loop.end()

    def open(self) -> None:
        """Before the loop opens any port."""
        loop, components = self.loop, self.loop.components
        lease = components.lease
        if self._wiring:
            _claim_session(components)
        if lease and not lease.is_held:  # a live holder has its local ports locked
            switch_off([w for w in components.boards.wirings if not lease.taken or w.board.has_lockable_port])
        if self._wiring:
            self._wiring.start(tries_now=not (lease and lease.taken))
            loop.more_faults.append(self._wiring.faults)
        loop.more_faults.append(self._faults)
        components.reporter.switch_listeners.append(components.mqtt.announce_switch)
        components.reporter.listeners.append(
            lambda status: components.notifier.send(f"STATUS={status['mode']}: {status['reason']}")
        )

    def close(self, reloading: bool = False) -> None:
        """Switch everything off, and store what the next loop takes up."""
        self.loop.components.notifier.send("RELOADING=1" if reloading else "STOPPING=1")
        if self.between_loops:
            return
        self.between_loops = True
        if reloading:
            self.operator.pause()
        self.outcomes = self.loop.close("the daemon is reloading" if reloading else "the daemon has ended")
        if self._wiring:
            self._in_doubt = {b: why for b, why in self.not_off.items() if self._wiring.has_used(b)}
            self.outcomes = self._wiring.close(self.outcomes)

    def reopen(self, components: Components) -> None:
        """After `close`. If this raises, everything is still off, and it may be tried with others."""
        loop = Loop(components, self._finished)
        loop.follow(self.loop)
        self.loop = loop
        loop.ending = self.ending
        self._wiring = self._keep_wiring(self._wiring)
        self.open()
        self.outcomes, self.between_loops = {}, False
        self.operator.attend(loop, self._wiring)
        gc.unfreeze()  # or the last loop would never be collected
        gc.collect()
        gc.freeze()
        components.notifier.send("READY=1")

    def await_start(self, timeout_s: float) -> None:
        """Until the loop has taken up the stored state, and has tried its boards."""
        loop = self.loop

        def started() -> bool:
            working = loop.standby is False and not loop.core.interlock.starting
            return bool(loop.standby) or (working and loop.components.boards.settled)

        with loop.changed:
            loop.changed.wait_for(started, timeout_s)

    def not_off_since_reload(self) -> dict[str, str]:
        """A board that the new settings have mended is off."""
        with self.loop.changed:
            mended = {b["id"] for b in self.loop.components.boards.listed() if not b["fault"]}
        left = off_report(self._wiring.outcomes() if self._wiring else {})["not_off"]
        return {board: why for board, why in self._in_doubt.items() if board not in mended} | left

    def mend(self) -> None:
        if self._wiring and not self.between_loops:
            self._wiring.mend()

    def _faults(self) -> Faults:
        return {key: text for source in self.more_faults for key, text in source().items()}

    def _keep_wiring(self, earlier: FormerBoards | None) -> FormerBoards | None:
        components = self.loop.components
        if not self._config or components.dry_run:
            return None
        found = StateLocator.at(self._config, components.folder)
        found.note = (earlier and earlier.unsaved_note) or found.note
        self.loop.persistence.former_folders = [
            f for f in found.former_folders if f.resolve() != components.folder.resolve()
        ]
        return FormerBoards(self.loop, found)


@contextmanager
def serving(
    components: Components, config: Path | None, finished: Callable[[Core, float], bool] | None = None
) -> Iterator[Service]:
    """However the block is left, everything is switched off. Within it, call `loop.run`."""
    service, lease = Service(components, config, finished), components.lease
    with ExitStack() as stack:
        stack.enter_context(on_signals(service.end))
        folder = None
        if not components.dry_run:
            folder = stack.enter_context(closing(FolderGuard(components.stops, shared=bool(lease))))
        if config:
            _gather_stops(components, StateLocator.at(config, components.folder))
        if lease:
            stack.callback(lambda: lease.close(everything_off=service.loop.ended_off))
            lease.start()
        if components.attended and (obstacle := why_not_now(components.stops, lease)):
            raise Fault(obstacle)
        stack.callback(service.close)
        service.open()
        if folder:
            folder.menders.append(service.mend)
            stack.callback(folder.stop_listening)
            folder.start(service.operator.answer)
            service.more_faults.append(folder.faults)
        # Our threads share one interpreter, so have it change over sooner, and its collector scan less.
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        gc.freeze()
        components.notifier.send("READY=1")
        yield service


def _claim_session(components: Components) -> None:
    """The broker keeps stops for it. Only the lease's holder has it, lest two push each other off."""
    name, lease = session_name(components.testbed, components.folder), components.lease
    components.mqtt.session = lambda: name if not lease or lease.is_held else None


def _gather_stops(components: Components, found: StateLocator) -> None:
    """From their spare copy, and from the last run's state folder, which may have been another."""
    components.stops.copies = [*found.spare_folders, *found.former_folders]
    components.stops.known()
    components.stops.copies = found.spare_folders
    if not components.dry_run:
        # Under systemd, an operator's `ctl stop` would otherwise make it one that we cannot write.
        for spare in found.spare_folders:
            with suppress(OSError):
                spare.mkdir()
        components.stops.store()
