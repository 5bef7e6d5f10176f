"""Keeps the wiring note true while a daemon runs, and switches off what earlier runs left behind."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import replace

from chargectl.config.errors import InputError, suggest
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.shutoff.boards_to_switch_off import left_behind, noted_wirings, with_noted_state
from chargectl.controller.shutoff.note_writer import NoteWriter
from chargectl.controller.shutoff.outcomes import left_the_file
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.wiring_note import NotedBoard, WiringNote
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.registry import bus_of
from chargectl.drivers.relays.reports import OffOutcome

log = logging.getLogger(__name__)

_RETRY_S = 2.0  # between tries to switch off a board that was left behind


class FormerBoards:
    def __init__(self, loop: Loop, found: StateLocator) -> None:
        self._loop, self._components, self._found = loop, loop.components, found
        self._wirings = with_noted_state(found.note, self._components.testbed.wirings())
        self._components.boards.recall(self._wirings)
        lost, ids = noted_wirings(found.note)[1], {wiring.board.id for wiring in self._wirings}
        self._used = {wiring.board.id for wiring in self._wirings if wiring.may_be_on}
        self._left_behind = {wiring.board.id: wiring for wiring in left_behind(found.note, self._wirings)}
        self._noted = {
            board: NotedBoard.of(wiring, may_be_on=True) for board, wiring in self._left_behind.items()
        }
        self._noted |= {
            b.id: b for b in (found.note.boards if found.note else ()) if b.id in lost.keys() - ids
        }
        self._reasons = {board: lost.get(board, "it has not been tried yet") for board in self._noted}
        self._kept_coming_on_at: dict[str, int] = {}
        self._note = NoteWriter(found)
        self._writing, self._closing = threading.Lock(), threading.Event()

    def start(self, tries_now: bool) -> None:
        """Write the note, and start switching off what was left behind. Call it before any port is opened."""
        self._write()
        if self._left_behind and tries_now:  # the file's boards too, so that their off waits for no other
            self._note_outcomes(switch_off([*self._wirings, *self._left_behind.values()]))
        threading.Thread(target=self._watch, name="note", daemon=True).start()
        if self._left_behind:
            threading.Thread(target=self._retry, name="left behind", daemon=True).start()

    @property
    def unsaved_note(self) -> WiringNote | None:
        """The note as it should be, if the disk has not taken it."""
        return self._note.written if self._note.error else None

    def outcomes(self) -> dict[str, OffOutcome]:
        """A failed off for each board that has left the testbed file, and is not yet known to be off."""
        return {board: left_the_file(board, reason) for board, reason in self._reasons.copy().items()}

    def has_used(self, board: str) -> bool:
        """A board that has never answered, such as one on a mistyped port, was never switched on."""
        return board in self._used or board in self._components.boards.read_back

    def faults(self) -> Faults:
        faults = {
            (FaultKind.BOARD, b): f'board "{b}" may still be on: {o.reason}'
            for b, o in self.outcomes().items()
        }
        if self._note.error:
            faults[FaultKind.NOTE, ""] = (
                f"the wiring note cannot be written ({self._note.error}), so after a crash ctl off needs the "
                "testbed file as it is. Check the state folder and the disk"
            )
        elif self._found.note_problem:
            faults[FaultKind.NOTE, ""] = (
                "the last run's wiring note could not be read, so any board that has left the testbed file "
                "may still be on. Check those by hand, then restart"
            )
        return faults

    def forget(self, board: str) -> None:
        if self._reasons.pop(board, None) is None:
            raise InputError(
                f'"{board}" is not among the boards that have left the testbed file and may be on. '
                f"{suggest(board, self._reasons)}"
            )
        self._write()

    def mend(self) -> None:
        if not self._loop.standby:
            with self._writing:
                self._note.rewrite_if_lost()

    def close(self, outcomes: Mapping[str, OffOutcome]) -> dict[str, OffOutcome]:
        """Try the boards left behind once more, and add them to `outcomes`. The ports must be free by now."""
        self._closing.set()
        if not self._loop.standby:
            self._note_outcomes(
                switch_off([wiring for board, wiring in self._left_behind.items() if board in self._reasons])
            )
        # A standby on this same file may be taking over, and needs the note as it is.
        self._write(ended=None if self._components.lease else outcomes)
        return {**outcomes, **self.outcomes()}

    def _watch(self) -> None:
        """Update the note after each pass of the loop, so it knows of a board's read-back before any on."""
        boards, heard = self._components.boards, set[str]()
        while not self._closing.is_set():
            with self._loop.changed:
                self._loop.changed.wait(_RETRY_S)
                self._used |= {b["id"] for b in boards.listed() if b["state"] in ("ok", "unconfirmed")}
                news, heard = boards.read_back != heard, set(boards.read_back)
                relapsing = [board for board, off in boards.off_outcomes().items() if off.keeps_coming_on]
            minute = int(time.time() // 60 * 60)  # so that the note is not written at every pass
            self._kept_coming_on_at |= dict.fromkeys(relapsing, minute)
            if news or relapsing:
                self._write()

    def _retry(self) -> None:
        """Keep trying the boards left behind. One on a port that we hold waits for our end, or `ctl stop`."""
        ours = {bus_of(wiring.board) for wiring in self._wirings}
        while self._reasons and not self._closing.wait(_RETRY_S):
            free = [
                w
                for board, w in self._left_behind.items()
                if board in self._reasons and bus_of(w.board) not in ours
            ]
            if not self._loop.standby:
                self._note_outcomes(switch_off(free))
                self._write()

    def _note_outcomes(self, outcomes: Mapping[str, OffOutcome]) -> None:
        for board, outcome in outcomes.items():
            if board in self._reasons and outcome.reason:
                self._reasons[board] = outcome.reason
            elif self._reasons.pop(board, None):
                log.info('board "%s", which has left the testbed file, is off (%s)', board, outcome.state)

    def _write(self, ended: Mapping[str, OffOutcome] | None = None) -> None:
        with self._writing:
            if self._note.written and not self._note.written.in_use:
                return
            boards = []
            for wiring in self._wirings:
                board, outcome = wiring.board.id, (ended or {}).get(wiring.board.id)
                off = outcome is not None and not outcome.failed
                heard = board in self._components.boards.read_back or outcome == OffOutcome("confirmed")
                may_be_on = ended is None or (not off and self.has_used(board))
                noted = NotedBoard.of(replace(wiring, read_back=heard), may_be_on)
                boards.append(replace(noted, kept_coming_on_at=self._kept_coming_on_at.get(board, 0)))
            boards += [noted for board, noted in self._noted.items() if board in self._reasons]
            self._note.note_daemon(self._components.folder, self._wirings, boards, running=ended is None)
