"""`ctl reload`: build a new loop on the edited file, switch everything off, and only then start it.

The new loop gets nothing from the old one but what is stored.
"""

import gc
import logging
import threading
from concurrent.futures import Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Testbed
from chargectl.controller.daemon.api.requests import Reload
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.edited_files import Load, WatchedFiles
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.daemon.service import Dashboard, MakeDashboard, Service
from chargectl.controller.daemon.start_checks import all_cautions
from chargectl.controller.daemon.state.wiring_keeper import WiringKeeper
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.words import counted
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.drivers.control import Message

log = logging.getLogger(__name__)

_POLL_S = 0.05
_BUILD_S = 40.0  # With the change-over, this fits in the 90 s that systemd allows a reload.
_CHANGE_OVER_S = 30.0  # After this we stop feeding the watchdog, so that it ends a hung reload.
_SETTLE_S = 10.0  # the longest wait for the new loop to try its boards and load the stored state
_BROKER_S = 2.0  # the longest wait for the broker; after that its absence is a fault like any other
_REDIS_KEYS = ("redis_url", "password_file", "password_env", "lease_s")


class _Next(NamedTuple):
    loop: Loop
    dashboard: Dashboard
    files: WatchedFiles
    planners: ExitStack
    begun: "Future[list[str]]"  # its cautions, once it is about to run


class ReloadableService(Service):
    """A reload is prepared while charging goes on, and then handed to the thread in `run`."""

    edit_advice = "Take it up with: ctl reload"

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
        self._next: _Next | None = None
        self._under_way = threading.Lock()

    def run(self) -> None:
        self.loop.run()
        while (upcoming := self._next) and not (self.ending or self.loop.done):
            self._next = None
            upcoming.begun.set_result(self._change_over(upcoming))
            self.loop.run()

    def edited_files(self) -> dict[Path, str]:
        """A refusal is a fault only until the files are edited again."""
        edited = super().edited_files()
        if (refused := self._refused) and refused[0] != edited:
            self._refused = None
        return edited

    def faults(self) -> Faults:
        faults = super().faults()
        if refused := self._refused:
            faults[FaultKind.RELOAD, ""] = f"the last reload was refused: {refused[1]}"
        return faults

    def reload(self, request: Reload) -> Message:
        config = self.bench.config
        if Path(request.config) != config.resolve():
            return {"other_file": str(config.absolute())}
        if not self._under_way.acquire(blocking=False):
            raise Fault("A reload is under way already. Ask again once it is over.")
        try:
            log.info("reloading %s, by %s", config, request.by)
            cautions = self._hand_over(self._prepare())
        except InputError as error:
            for problem in error.problems:
                log.error("the reload is refused: %s", problem)
            first, *others = error.problems
            more = f" (and {counted(len(others), 'more problem')})" if others else ""
            self._refused = self.edited_files(), first + more
            raise
        finally:
            self._under_way.release()
        log.info("%s is taken up", config)
        return {"warnings": cautions, "not_off": self._still_not_off()}

    def _prepare(self) -> _Next:
        """Raises InputError if the file would not start."""
        with ExitStack() as stack:
            builder = Worker("reload")  # A planner's process ends with the thread that started it.
            stack.callback(builder.close, 0)
            make = stack.enter_context(planners_for_daemon())

            def build() -> tuple[Loop, Dashboard, WatchedFiles]:
                testbed, files = WatchedFiles.read(self.bench.config, self._load)
                _refuse_another_lease(self.loop.core.testbed, testbed)
                dashboard = self._make_dashboard(testbed.http)
                if not self.loop.standby:  # A standby shares the port with the daemon that leads.
                    dashboard.refuse_if_port_taken(self.loop.core.testbed.http)
                return self.new_loop(make_policy(testbed, make=make), reloaded=True), dashboard, files

            built = builder.submit(build)
            try:
                loop, dashboard, files = built.result(_BUILD_S)
                self.claim([self.loop, loop])
            except Exception as error:
                built.add_done_callback(lambda _: built.exception() or built.result()[0].close())
                self._claimants = [self.loop]
                if isinstance(error, InputError):
                    raise
                cause = f"raised {error!r}" if built.done() else f"took over {_BUILD_S:g} s"
                raise InputError(f"Loading the file or its planner {cause}. Try it with: ctl check") from None
            return _Next(loop, dashboard, files, stack.pop_all(), Future())

    def _hand_over(self, upcoming: _Next) -> list[str]:
        """Returns the new file's cautions, once its loop has loaded the stored state and tried its boards."""
        self._next, loop = upcoming, upcoming.loop
        self.loop.end()
        hung_at = self.options.clock() + _CHANGE_OVER_S
        while not wait([upcoming.begun], _POLL_S).done:
            if self._closed.is_set():
                raise Fault("The daemon has ended instead. See its log.")
            if not self._next and (now := self.options.clock()) < hung_at:
                self.resources.notifier.feed_watchdog(now)
        loop.await_start(_SETTLE_S)
        loop.components.mqtt.await_connection(_BROKER_S)
        return upcoming.begun.result()

    def _change_over(self, upcoming: _Next) -> list[str]:
        loop, testbed = upcoming.loop, upcoming.loop.components.planning.policy.testbed
        self.resources.notifier.send("RELOADING=1")
        self.close("the daemon is reloading")
        self._planners.close()
        self._planners.enter_context(upcoming.planners)
        self.bench.take_up(testbed)
        loop.periods_on, self.files, self._refused = self.loop.periods_on, upcoming.files, None
        self.loop, self.keeper, self.outcomes = loop, WiringKeeper(loop), {}
        loop.ending = self.ending
        self.claim([loop])
        gc.unfreeze()  # or the last loop would never be collected
        gc.collect()
        self.open()
        # A dashboard whose settings are the same serves right through, so no stop finds its port closed.
        if not upcoming.dashboard.serves_like(self.dashboard):
            self.dashboard.close()
            self.dashboard = upcoming.dashboard
            self.dashboard.start(self.operator)
        for caution in (cautions := list(all_cautions(self.bench, testbed))):
            log.warning("%s", caution)
        return cautions

    def _still_not_off(self) -> dict[str, str]:
        """The boards that failed the off before the reload, unless the new settings have mended them."""
        with self.loop.changed:
            boards = self.loop.components.boards.listed()
        failing = {b["id"]: b["fault"] for b in boards if b["fault"] and b["id"] in self.keeper.left_in_doubt}
        return failing | off_report(self.keeper.left_on())["not_off"]


def _refuse_another_lease(old: Testbed, new: Testbed) -> None:
    changed = [f"[store] {key}" for key in _REDIS_KEYS if getattr(old.store, key) != getattr(new.store, key)]
    changed += ["name"] if old.name != new.name else []
    if changed and (old.store.redis_url or new.store.redis_url):
        raise InputError(
            f"The lock in Redis would change, by {', '.join(changed)}. A reload cannot do that. "
            "Undo it, or restart the daemon and every standby."
        )
