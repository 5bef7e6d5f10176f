"""One run of the daemon, from claiming the state folder to the last off."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from chargectl.controller.core.core import Core
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.operator import Operator
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.storage.locator import leave_note
from chargectl.controller.storage.lock import claim
from chargectl.drivers.control import ControlServer
from chargectl.drivers.relays.bank import switch_off


@dataclass
class Service:
    loop: Loop
    operator: Operator
    not_off: dict[str, str] = field(default_factory=dict)  # known once it has ended


@contextmanager
def serving(
    parts: Components, config: Path | None, finished: Callable[[Core, float], bool] | None = None
) -> Iterator[Service]:
    """However the block is left, everything is switched off. Within it, call `loop.run`."""
    loop, wirings = Loop(parts, finished), parts.testbed.wirings()
    service = Service(loop, Operator(loop))

    def close() -> None:
        outcomes = loop.close()
        service.not_off = {board: off.reason for board, off in outcomes.items() if off.reason}
        if config and not parts.dry_run and not parts.lease:
            leave_note(config, parts.folder, wirings, in_use=bool(service.not_off))

    with ExitStack() as stack:
        stack.enter_context(on_signals(loop.end))
        if not parts.dry_run:
            stack.enter_context(claim(parts.folder, shared=bool(parts.lease)))
            if config:
                leave_note(config, parts.folder, wirings, in_use=True)
        stack.callback(close)
        if parts.lease:
            parts.lease.start()
            if parts.lease.usable_until < parts.clock():  # a live holder has its local ports locked
                switch_off([w for w in wirings if not parts.lease.taken or "://" not in (w.board.port or "")])
        if not parts.dry_run:
            _listen(stack, service)
        # Our threads share one interpreter, so have it change over sooner, and its collector scan less.
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(0.001)
        gc.freeze()
        parts.notifier.send("READY=1")
        parts.reporter.listeners.append(
            lambda status: parts.notifier.send(f"STATUS={status['mode']}: {status['reason']}")
        )
        yield service


def _listen(stack: ExitStack, service: Service) -> None:
    try:
        stack.callback(ControlServer(service.loop.parts.folder, service.operator.answer).close)
    except OSError as error:
        text = f"ctl cannot reach this daemon: {error}. ctl stop still works. Check the state folder"
        service.loop.more_faults.append(lambda: {("control", ""): text})
