"""Keeps the stored wiring true while a loop runs, and switches off the boards that have left the file."""

import logging
import os
import threading
import time
from collections.abc import Mapping

from chargectl.config.boards import Wiring
from chargectl.config.errors import InputError, suggest
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.shutoff.direct_off import direct_off
from chargectl.controller.shutoff.outcomes import left_the_file
from chargectl.drivers.control import board_keys, find
from chargectl.drivers.relays.registry import bus_of
from chargectl.drivers.relays.reports import OffOutcome

log = logging.getLogger(__name__)

_RETRY_S = 2.0  # between tries to switch off a board that has left the file


class WiringKeeper:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._boards, self._store = loop, loop.components.boards, loop.components.bench.wiring
        self._boards.recall([self._store.boards.get(each.board.id, each) for each in self._boards.wirings])
        self.left_in_doubt = {board for board, wiring in self._store.boards.items() if wiring.may_be_on}
        # A board that has never answered, such as one on a mistyped port, was never switched on.
        self._used = set(self.left_in_doubt)
        self._failures: dict[str, OffOutcome] = {}
        self._closing = threading.Event()

    def start(self) -> None:
        """Send the offs that must go out before the loop opens any port."""
        lease, ours = self._loop.components.lease, self._boards.wirings
        if lease and lease.taken:  # A live holder has its local ports locked.
            direct_off([wiring for wiring in ours if wiring.board.has_lockable_port])
        else:
            for wiring in ours:
                self._store.note(wiring.board.id, may_be_on=True)
            self._store.save()
            if self._store.lost() or (lease and not lease.is_held):
                self._switch_off(self._store.lost(), along_with=ours)
        for job in (self._watch, self._retry):
            threading.Thread(target=job, name="wiring", daemon=True).start()

    def left_on(self) -> dict[str, OffOutcome]:
        """A failed off for each board that has left the testbed file, and is not yet known to be off."""
        lost = [wiring.board.id for wiring in self._store.lost()]
        return {b: self._failures.get(b) or left_the_file(b, "it has not been tried yet") for b in lost}

    def faults(self) -> Faults:
        faults = {
            (FaultKind.BOARD, board): f'board "{board}" may still be on: {outcome.reason}'
            for board, outcome in self.left_on().items()
        }
        if error := self._store.error:
            faults[FaultKind.NOTE, ""] = (
                f"the wiring cannot be stored ({error}), so after a crash ctl off needs the testbed file as "
                "it is. Check that folder and its disk"
            )
        elif self._store.problem:
            faults[FaultKind.NOTE, ""] = (
                "the wiring of the last run could not be read, so any board that has left the testbed file "
                "may still be on. Check those by hand, then restart"
            )
        return faults

    def forget(self, board: str) -> None:
        if board not in (lost := self.left_on()):
            raise InputError(
                f'"{board}" is not among the boards that have left the testbed file and may be on. '
                f"{suggest(board, lost)}"
            )
        self._store.forget(board)

    def close(self, outcomes: Mapping[str, OffOutcome]) -> None:
        """Note how the last off ended, and try the lost boards once more. The ports must be free by now."""
        with self._loop.changed:
            self._closing.set()
            self._note_boards()
        if not self._loop.standby:
            for board in (wiring.board.id for wiring in self._boards.wirings):
                self._store.note(board, may_be_on=board in self._used)
            self._store.note_offs(outcomes)
            self._switch_off(self._store.lost(), along_with=[])

    def _watch(self) -> None:
        """This follows each pass of the loop, so that a board's read-back is stored before its first on."""
        while True:
            with self._loop.changed:
                self._loop.changed.wait(_RETRY_S)
                if self._closing.is_set():
                    return
                leads = self._loop.core.leader
                self._note_boards()
            if leads:
                self._store.save()

    def _note_boards(self) -> None:
        boards, minute = self._boards, int(time.time() // 60 * 60)  # so that it is not written at every pass
        self._used |= {board["id"] for board in boards.listed() if board["state"] in ("ok", "unconfirmed")}
        for board, off in boards.off_outcomes().items():
            relapse = {"kept_coming_on_at": minute} if off.keeps_coming_on else {}
            self._store.note(board, may_be_on=True, read_back=board in boards.read_back, **relapse)

    def _retry(self) -> None:
        """A lost board on a port that we hold waits for our end, or for `ctl stop`."""
        ours = {bus_of(wiring.board) for wiring in self._boards.wirings}
        while self._store.lost() and not self._closing.wait(_RETRY_S):
            if not self._loop.standby:
                self._switch_off(
                    [w for w in self._store.lost() if bus_of(w.board) not in ours], along_with=[]
                )

    def _switch_off(self, lost: list[Wiring], along_with: list[Wiring]) -> None:
        """The file's own boards may go along, so that their off waits for no other."""
        taken = [wiring for wiring in lost if not self._loop.components.lease and _is_anothers(wiring)]
        outcomes = direct_off([*along_with, *(wiring for wiring in lost if wiring not in taken)])
        for board in (wiring.board.id for wiring in lost):
            if (outcome := outcomes.get(board)) and outcome.failed:
                self._failures[board] = outcome
            else:
                log.info(
                    'board "%s" has left the file, and is %s', board, "off" if outcome else "another daemon's"
                )
                self._store.note(board, may_be_on=False)
        self._store.save()


def _is_anothers(wiring: Wiring) -> bool:
    return any(daemon.pid != os.getpid() for daemon in find(board_keys([wiring.board.location])))
