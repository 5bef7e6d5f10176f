"""Which boards `ctl selftest` has seen end a lease by themselves, as empty files in the state folder."""

import os
from pathlib import Path

from chargectl.config.boards import Board
from chargectl.controller.storage.files import checksum, write_synced

_NEED_PROOF = ("mqtt", "shelly-gen1", "command")  # Only the file says that these drivers have a timer.


def is_proved(folder: Path, board: Board) -> bool:
    return board.driver not in _NEED_PROOF or os.path.lexists(_proof(folder, board))


def note_trial(folder: Path, board: Board, *, proved: bool) -> None:
    """May raise OSError."""
    if not proved:
        _proof(folder, board).unlink(missing_ok=True)
    elif not is_proved(folder, board):
        write_synced(_proof(folder, board))


def _proof(folder: Path, board: Board) -> Path:
    """The file's name holds a checksum of the settings that were proved, so an edit calls for a new proof."""
    templates = board.messages or board.command
    settings = repr([board.address, templates and templates.on, board.lease_s])
    return folder / f"lease-proved-{checksum(settings)}"
