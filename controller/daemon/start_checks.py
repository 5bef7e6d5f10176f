"""What is checked before anything transmits: whether a command may begin now, and what to warn of."""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from chargectl.config.checks import cautions
from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closures
from chargectl.controller.report.closures import closure_in_words
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.inhibits import Inhibits
from chargectl.controller.shutoff.timetable import Timetable
from chargectl.controller.storage.lease_proofs import is_proved
from chargectl.drivers import clock
from chargectl.drivers.relays.bus import off_time_s
from chargectl.model.numbers import figure

if TYPE_CHECKING:
    from chargectl.controller.daemon.redis_lease import Lease


def why_not_now(inhibits: Inhibits, lease: "Lease | None" = None) -> str | None:
    """A command that somebody starts and watches must transmit now or never. Only `ctl run` may wait.

    This says what would make it wait, or keep `ctl stop` from reaching it. A `lease` must have been started.
    """
    inhibits.save()
    if doubt := inhibits.doubt:
        return f"ctl stop could not end this, since {doubt}. Check its disk and its permissions."
    if inhibits.stops():
        return "A stop is in force. Release it first with: ctl resume"
    if lease and not lease.is_held:
        if lease.error:
            return (
                f"Without the lock in Redis, nothing is switched on. {lease.error}. Check [store] redis_url."
            )
        return "Another daemon holds the lock in Redis, or did a moment ago. End it, and try again."
    return None


def why_closed(testbed: Testbed) -> str | None:
    """An input clears once people have left, but off hours would have the command begin unwatched."""
    closures, now = Closures(testbed), clock.now()
    closures.replace(Timetable(testbed).on_this_host(now, time.time()))
    if closures.chargers(now).all():
        last = closures.longest(now, 0)
        return f"Not now: {closure_in_words(testbed, last, now, 'every charger')}. Try again after that."
    return None


def all_cautions(bench: Bench, testbed: Testbed) -> Iterator[str]:
    """Warnings about the file itself, what earlier runs knew of its boards, and how slowly they switch."""
    yield from cautions(testbed)
    yield from bench.wiring.cautions()
    yield from bench.wiring.disagreements
    unleased = {wiring.board.id for wiring in testbed.wirings() if wiring.board.lease_s is None}
    for board in testbed.boards:
        if board.broker and not board.lease_s:
            yield f'board "{board.id}" has no lease_s, so it stays on if the broker or its Wi-Fi fails.'
        elif board.driver == "waveshare" and board.id in unleased:
            yield f'board "{board.id}" is inverted and so has no lease: it stays on if the daemon hangs.'
        elif board.lease_s and not is_proved(bench.record, board):
            yield (
                f'nothing has shown yet that board "{board.id}" ends a lease by itself, and some devices '
                f"ignore their timer. Prove it with: ctl selftest {board.id}"
            )
    off_s, store = off_time_s(testbed.wirings(), everything=True), testbed.store
    slow = f"the boards may need {figure(off_s, 2)} s to switch everything off"
    if 0 < testbed.control.quiet_s < off_s:
        yield f"{slow}, which is more than quiet_s. Lengthen it, or it will not be quiet."
    if (testbed.limits.max_on_s or math.inf) < 2 * (early_s := off_time_s(testbed.wirings())):
        yield (
            f"the boards may need {figure(early_s, 2)} s to switch chargers off, "
            "and offs are sent that early, so little or nothing is left of max_on_s."
        )
    if store.redis_url and (1 - store.USABLE) * store.lease_s < off_s:
        yield f"{slow}, which could outlast the lock in Redis. Lengthen [store] lease_s."
