"""Switching boards off that no daemon is driving."""

import time
from collections.abc import Sequence

from chargectl.config.boards import Wiring
from chargectl.controller.shutoff.outcomes import left_the_file
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.readback import OWN_ON_CURE, REMEMBERED_S
from chargectl.drivers.relays.registry import board_flaws
from chargectl.drivers.relays.reports import OffOutcome

_KEPT_COMING_ON = (
    f"it reads back off, but the daemon has seen it keep coming on by itself within the last "
    f"{REMEMBERED_S / 60:g} minutes. {OWN_ON_CURE}"
)


def direct_off(wirings: Sequence[Wiring], *, force: bool = False) -> dict[str, OffOutcome]:
    """With `force`, a port is opened even if another program has locked it."""
    outcomes = {each.board.id: OffOutcome("failed", why) for each in wirings if (why := _why_unusable(each))}
    outcomes |= switch_off([each for each in wirings if each.board.id not in outcomes], force)
    for wiring in wirings:
        board = wiring.board.id
        if 0 <= time.time() - wiring.kept_coming_on_at < REMEMBERED_S:
            outcomes[board] = OffOutcome("failed", outcomes[board].reason or _KEPT_COMING_ON)
        if not wiring.in_file and (reason := outcomes[board].reason):
            outcomes[board] = left_the_file(board, reason)
    return outcomes


def _why_unusable(wiring: Wiring) -> str | None:
    if wiring.foreign and wiring.board.command:
        return "its stored settings name a program, and another user stored them. Run this as that user"
    if flaw := next(board_flaws([wiring.board]), None):
        return f"its stored settings cannot be used ({flaw.text.rstrip('.')})"
    return None
