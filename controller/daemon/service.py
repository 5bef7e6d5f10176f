"""One run of the daemon, from claiming the state folder to the last off."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from chargectl.controller.core.core import Core
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.folder_keeper import FolderKeeper
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.mqtt_api import session_name
from chargectl.controller.daemon.operator import Operator
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.daemon.wiring_keeper import WiringKeeper
from chargectl.controller.report.offs import off_report
from chargectl.controller.storage.locator import StateLocator
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.reports import OffOutcome

_SWITCH_INTERVAL_S = 0.001  # a fifth of Python's own, so that a busy thread delays the loop less


@dataclass
class Service:
    loop: Loop
    operator: Operator
    outcomes: dict[str, OffOutcome] = field(default_factory=dict)  # of the last off, once it has ended

    @property
    def not_off(self) -> dict[str, str]:
        return off_report(self.outcomes)["not_off"]


@contextmanager
def serving(
    components: Components, config: Path | None, finished: Callable[[Core, float], bool] | None = None
) -> Iterator[Service]:
    """However the block is left, everything is switched off. Within it, call `loop.run`."""
    loop, found = Loop(components, finished), _locate(config, components) if config else None
    wiring = WiringKeeper(loop, found) if found and not components.dry_run else None
    service = Service(loop, Operator(loop, wiring))

    def close() -> None:
        outcomes = loop.close()
        service.outcomes = wiring.close(outcomes) if wiring else outcomes

    with ExitStack() as stack:
        stack.enter_context(on_signals(loop.end))
        folder = None
        if not components.dry_run:
            folder = stack.enter_context(
                closing(FolderKeeper(components.stops, shared=bool(components.lease)))
            )
        if config and not components.dry_run:
            _claim_session(components)
        if found:
            _gather_stops(components, found)
        stack.callback(close)
        if components.lease:
            components.lease.start()
            if components.lease.usable_until < components.clock():  # a live holder has its local ports locked
                wirings = components.testbed.wirings()
                switch_off([w for w in wirings if not components.lease.taken or w.board.has_lockable_port])
        if folder and wiring:
            wiring.start(tries_now=not (components.lease and components.lease.taken))
            loop.more_faults.append(wiring.faults)
            folder.menders.append(wiring.mend)
        if folder:
            stack.callback(folder.stop_listening)
            folder.start(service.operator.answer)
            loop.more_faults.append(folder.faults)
        # Our threads share one interpreter, so have it change over sooner, and its collector scan less.
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        gc.freeze()
        components.notifier.send("READY=1")
        components.reporter.switch_listeners.append(components.mqtt.announce_switch)
        components.reporter.listeners.append(
            lambda status: components.notifier.send(f"STATUS={status['mode']}: {status['reason']}")
        )
        yield service


def _claim_session(components: Components) -> None:
    """The broker keeps stops for it. Only the lease's holder has it, lest two push each other off."""
    name, lease = session_name(components.testbed, components.folder), components.lease
    components.mqtt.session = lambda: name if not lease or components.clock() < lease.usable_until else None


def _locate(config: Path, components: Components) -> StateLocator:
    """By the settings that we run on, whatever has become of the file since."""
    return StateLocator(config, {"store": {"dir": str(components.folder.absolute())}}, None)


def _gather_stops(components: Components, found: StateLocator) -> None:
    """From their spare copy, and from the last run's state folder, which may have been another."""
    components.stops.copies = [found.spare_folder, *found.former_folders]
    components.stops.known()
    components.stops.copies = [found.spare_folder]
    if not components.dry_run:
        with suppress(
            OSError
        ):  # under systemd, lest an operator's `ctl stop` make it one that we cannot write
            found.spare_folder.mkdir()
        components.stops.store()
