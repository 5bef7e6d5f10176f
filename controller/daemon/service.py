"""One run of the daemon, from claiming the boards to the last off. This puts its parts together."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, Self

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Http
from chargectl.controller.daemon.api.operator import Operator
from chargectl.controller.daemon.api.requests import Reload
from chargectl.controller.daemon.components import Components, RunOptions, RunResources
from chargectl.controller.daemon.edited_files import WatchedFiles
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.daemon.start_checks import why_closed, why_not_now
from chargectl.controller.daemon.state.wiring_keeper import WiringKeeper
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import Status
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.drivers.callers import Caller
from chargectl.drivers.control import Claims, Message
from chargectl.drivers.relays.reports import OffOutcome

_THREAD_SWITCH_S = 0.001  # a fifth of Python's own, so that a busy thread delays the loop less
_UPKEEP_S = 0.5  # between looks at the files, the claims and the folders of the inhibits


class Dashboard(Protocol):
    """The HTTP server, which is in a layer above the daemon."""

    link: str | None

    def start(self, operator: Operator) -> None: ...
    def close(self) -> None: ...
    def faults(self) -> Faults: ...
    def serves_like(self, other: Any) -> bool: ...
    def refuse_if_port_taken(self, running: Http) -> None: ...


MakeDashboard = Callable[[Http, Path | None], Dashboard]  # the path is where it may keep a token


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
        self.options, self.bench = options, options.bench
        self.files = files or WatchedFiles(self.bench.config)
        self.resources = RunResources(policy.testbed, options)
        self.operator = Operator(self.bench, self.reload, self.edited_files)
        self.outcomes: dict[str, OffOutcome] = {}  # how the last off ended on each board, after `close`
        self.ending = False
        token_file = None if options.dry_run else self.bench.token_file
        self._make_dashboard: Callable[[Http], Dashboard] = lambda http: make_dashboard(http, token_file)
        self.dashboard = self._make_dashboard(policy.testbed.http)
        self._claims: Claims | None = None
        self._claiming, self._closed = threading.Lock(), threading.Event()
        self.loop = self.new_loop(policy)
        self._claimants = [self.loop]  # and, during a reload, the next
        self.keeper = WiringKeeper(self.loop)
        self.operator.attach(self.loop, self.keeper)
        self._is_open = False

    @contextmanager
    def serving(self) -> Iterator[Self]:
        """Within the block, call `run`. However the block is left, everything is switched off."""
        options, inhibits, lease = self.options, self.bench.inhibits, self.resources.lease
        with ExitStack() as stack:
            # The stack unwinds in reverse: the boards go off, and only then are the lease and the claims
            # given up. Whatever listens for a stop does so for as long as it can.
            stack.callback(lambda: self.dashboard.close())
            stack.enter_context(on_signals(self.end))
            stack.callback(self.close)
            if not options.dry_run:
                claims = Claims(self._answer, self.bench.folder, shared=bool(lease))
                self._claims = stack.enter_context(closing(claims))
                self.claim([self.loop])
                inhibits.save()
                stack.callback(inhibits.save)
            if lease:
                stack.callback(lambda: lease.close(everything_off=not self.not_off))
                lease.start()
            if options.attended and (
                obstacle := why_not_now(inhibits, lease) or why_closed(self.loop.core.testbed)
            ):
                raise Fault(obstacle)
            stack.callback(self._listen_with, None)
            stack.callback(self._closed.set)
            stack.callback(self.close)
            stack.callback(self.resources.notifier.send, "STOPPING=1")
            # Our threads share one interpreter, so switch between them sooner.
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_THREAD_SWITCH_S)
            self.open()
            for job in (self._watch_files, *(() if options.dry_run else [self._save_inhibits])):
                threading.Thread(target=job, name="upkeep", daemon=True).start()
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

    def new_loop(self, policy: Policy, *, reloaded: bool = False) -> Loop:
        components = Components(
            policy, self.resources, obey=self.operator.carry_out, on_status=self._on_status
        )
        try:
            return Loop(components, self.faults, reloaded=reloaded)
        except BaseException:
            components.close()
            raise

    def claim(self, loops: list[Loop] | None = None) -> None:
        """Claim what these loops use, and nothing else. Raises InputError if another daemon has any of it."""
        with self._claiming:
            self._claimants = loops or self._claimants
            keys = [key for loop in self._claimants for key in loop.components.claims()]
            if self._claims and not self._closed.is_set():
                self._claims.take(keys)
                self._claims.keep_only(keys)

    def open(self) -> None:
        """Make the present loop ready to run."""
        self._listen_with(self.loop.components)
        self._is_open = not self.options.dry_run
        if self._is_open:
            self.keeper.start()
        gc.freeze()  # What exists by now is not garbage, so later collections need not scan it.
        self.loop.passed_at = self.options.clock()
        self.operator.attach(self.loop, self.keeper)
        self.resources.notifier.send("READY=1")

    def close(self, reason: str = "the daemon has ended") -> None:
        """Switch everything off, and store what the next loop takes up."""
        if self.loop.last_off is None:
            self.outcomes = self.loop.close(reason)
            if self._is_open:
                self.keeper.close(self.outcomes)
                self.outcomes = self.outcomes | self.keeper.left_on()

    def reload(self, request: Reload) -> Message:
        raise Fault("This run keeps the file that it began with. Only ctl run, with no script, can reload.")

    def edited_files(self) -> dict[Path, str]:
        self.files.refresh()
        return self.files.edited

    def faults(self) -> Faults:
        """The faults of the parts that outlast a loop."""
        faults, inhibits = (
            self.dashboard.faults() | (self.keeper.faults() if self._is_open else {}),
            self.bench.inhibits,
        )
        if doubt := inhibits.doubt:
            faults[FaultKind.STOP, ""] = f"{doubt}, so nothing is switched on. Check its disk and permissions"
        for error in inhibits.unsaved.values():
            faults[FaultKind.STOP, ""] = (
                f"a stop or a hold-off cannot be stored in {inhibits.folder} ({error.strerror}), so it "
                "may not outlast a restart. Check that folder and its disk"
            )
        for path in self.files.edited:
            text = f"{path} has been edited: the daemon still has the old one. {self.edit_advice}"
            faults[FaultKind.EDITED, str(path)] = text
        return faults

    def _answer(self, message: Message, caller: Caller) -> Message:
        """Only an operator who asks on this host is given the dashboard's link."""
        answer = self.operator.answer(message, caller)
        if message.get("command") == "status" and caller.role == "operator":
            answer["dashboard"] = self.dashboard.link
        return answer

    def _listen_with(self, components: Components | None) -> None:
        resources = self.resources
        before = resources.commands, resources.inputs
        resources.commands = components.commands if components else None
        resources.inputs = components.inputs if components else None
        for old, new in zip(before, (resources.commands, resources.inputs), strict=True):
            if old and old not in (new, self.options.inputs):
                old.connection.close()
            if new and new not in (old, self.options.inputs):
                new.connection.start()
        if resources.inputs:
            resources.inputs.on_change = lambda: self.loop.components.wakeups.put(None)

    def _on_status(self, status: Status) -> None:
        self.operator.history.add(status)
        self.resources.notifier.send(f"STATUS={status['mode']}: {status['reason']}")
        if self.options.on_period:
            self.options.on_period(status)

    def _watch_files(self) -> None:
        while not self._closed.wait(_UPKEEP_S):
            self.edited_files()
            with suppress(InputError):  # A port that is plugged in again is a new device.
                self.claim()

    def _save_inhibits(self) -> None:
        inhibits = self.bench.inhibits
        while not self._closed.is_set():
            inhibits.save()
            inhibits.added.wait(_UPKEEP_S)
            inhibits.added.clear()
