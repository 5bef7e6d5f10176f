"""Switching a testbed's boards off with no daemon, and past any lock on a port."""

import time
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from chargectl.controller.shutoff.boards_to_switch_off import wirings_to_switch_off
from chargectl.controller.shutoff.folder_lock import is_claimed
from chargectl.controller.shutoff.note_writer import NoteWriter
from chargectl.controller.shutoff.outcomes import left_the_file
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.readback import OWN_ON_CURE, REMEMBERED_S
from chargectl.drivers.relays.reports import OffOutcome

_KEPT_COMING_ON = (
    f"it reads back off, but the daemon has seen it keep coming on by itself within the last "
    f"{REMEMBERED_S / 60:g} minutes. {OWN_ON_CURE}"
)


class DirectOff:
    def __init__(self, found: StateLocator) -> None:
        self._found = found
        self._wirings, self._unreadable, self._removed = wirings_to_switch_off(found)

    def everything(self) -> dict[str, OffOutcome]:
        outcomes = switch_off(self._wirings, force=True)
        outcomes |= {board: OffOutcome("failed", reason) for board, reason in self._unreadable.items()}
        for noted in self._found.note.boards if self._found.note else ():
            if noted.id in outcomes and 0 <= time.time() - noted.kept_coming_on_at < REMEMBERED_S:
                outcomes[noted.id] = OffOutcome("failed", outcomes[noted.id].reason or _KEPT_COMING_ON)
        # With no note yet, one is needed only to remember the relays that are inverted.
        needs_note = self._found.note or any(any(wiring.inverted) for wiring in self._wirings)
        if needs_note and not is_claimed(self._found.folder):
            self._update_note(outcomes)
        for board in self._removed & outcomes.keys():
            if reason := outcomes[board].reason:
                outcomes[board] = left_the_file(board, reason)
        return outcomes

    def only(self, boards: Collection[str]) -> dict[str, OffOutcome]:
        return switch_off([wiring for wiring in self._wirings if wiring.board.id in boards], force=True)

    def locked_ports(self) -> list[str]:
        ports = {wiring.board.port or "" for wiring in self._wirings if wiring.board.has_lockable_port}
        return sorted(port for port in ports if is_claimed(Path(port)))

    def remote_boards(self) -> list[str]:
        """The boards that another host could drive too, with no lock to show it."""
        return [w.board.id for w in self._wirings if not w.board.has_lockable_port]

    def served_boards(self) -> list[str]:
        """The boards behind a serial server, which may allow only one connection."""
        return [w.board.id for w in self._wirings if w.board.port and not w.board.has_lockable_port]

    def _update_note(self, outcomes: dict[str, OffOutcome]) -> None:
        off = [
            replace(wiring, may_be_on=False, read_back=outcome.state == "confirmed")
            for wiring in self._wirings
            if not (outcome := outcomes[wiring.board.id]).failed
        ]
        gone = self._removed.intersection(wiring.board.id for wiring in off)
        NoteWriter(self._found).note_direct_use(off, gone)
