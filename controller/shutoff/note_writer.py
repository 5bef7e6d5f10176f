"""The one writer of the wiring note: for a daemon, for commands that drive boards, and for `ctl forget`."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chargectl.config.boards import Wiring
from chargectl.config.errors import Fault, InputError, suggest
from chargectl.controller.shutoff.boards_to_switch_off import named_by_port, place_of
from chargectl.controller.shutoff.polarity import polarities
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.wiring_note import (
    NotedBoard,
    WiringNote,
    leave_note,
    newest_note,
    note_names,
)


class NoteWriter:
    def __init__(self, found: StateLocator) -> None:
        self._found, self._earlier = found, found.note
        self.written: WiringNote | None = None  # the last note that we wrote, or tried to
        self.error: OSError | None = None  # why that one is not on the disk

    def note_daemon(
        self, folder: Path, wirings: Sequence[Wiring], boards: Sequence[NotedBoard], *, running: bool
    ) -> None:
        """Note a daemon's boards: those of its file's `wirings`, and former ones that may still be on."""
        note = WiringNote(folder.resolve(), running, tuple(boards), polarities(self._earlier, wirings))
        if self.error or note != self.written:
            self._write(note)

    def rewrite_if_lost(self) -> None:
        """A daemon's note may have been deleted, or `ctl off` may have taken the daemon for gone."""
        if (note := self.written) and note.in_use:
            with suppress(InputError):
                if newest_note([note.folder / note_names(self._found.config)[0]]) == note:
                    return
            self._write(note)

    def note_direct_use(self, wirings: Sequence[Wiring], gone: Collection[str] = ()) -> None:
        """A command has driven these boards with no daemon. Those that are `gone` leave the note.

        A note that cannot be read is left alone, since it may tell of boards that are still on.
        """
        if self._found.note_problem:
            return
        earlier = self._earlier or WiringNote(self._found.folder, in_use=False, boards=())
        places, ids = set(map(place_of, wirings)), {wiring.board.id for wiring in wirings}
        boards = [NotedBoard.of(wiring, wiring.may_be_on) for wiring in wirings]
        for noted in earlier.boards:
            if (old := noted.described()) and place_of(old) in places:
                continue
            if noted.id not in ids:
                boards.append(noted)
            elif old and old.may_be_on and not noted.foreign:
                boards.append(NotedBoard.of(named_by_port(old), may_be_on=True))
        kept = tuple(board for board in boards if board.id not in gone)
        note = WiringNote(earlier.folder, in_use=False, boards=kept, polarities=polarities(earlier, wirings))
        if note != (self.written or earlier):
            self._write(note)

    def forget(self, board: str) -> None:
        """Drop a board and the polarities of its relays, while no daemon runs."""
        if self._found.note_problem:
            raise self._found.note_problem
        note = self._earlier or WiringNote(self._found.folder, in_use=False, boards=())
        ids = dict.fromkeys(
            [*(noted.id for noted in note.boards), *(relay.board for relay in note.polarities)]
        )
        if board not in ids:
            raise InputError(f'The last run had no board "{board}". {suggest(board, ids)}')
        boards = tuple(noted for noted in note.boards if noted.id != board)
        kept = {relay: inverted for relay, inverted in note.polarities.items() if relay.board != board}
        self._write(replace(note, boards=boards, polarities=kept))
        if self.error:
            raise Fault(f"The note cannot be written ({self.error}). Check the state folder and the disk.")

    def _write(self, note: WiringNote) -> None:
        self.written, self.error = note, leave_note(self._found.config, note)
