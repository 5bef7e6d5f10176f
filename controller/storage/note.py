"""The wiring note: where a daemon kept its state, and which boards it drove.

It lets `ctl off` and the next daemon switch those boards off, whatever has become of the testbed file.
"""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from chargectl.config.errors import InputError
from chargectl.config.folders import default_root
from chargectl.config.versions import refuse_if_later

if TYPE_CHECKING:
    from chargectl.config.boards import Wiring

_VERSION = 2


@dataclass(frozen=True)
class NotedBoard:
    settings: dict[str, Any]  # its [[boards]] entry
    inverted: tuple[bool, ...]
    read_back: bool  # it has given its state, so silence from it is a fault
    may_be_on: bool
    foreign: bool = False  # another user wrote the note, and must not get to run programs as this one

    @classmethod
    def of(cls, wiring: "Wiring", may_be_on: bool) -> Self:
        settings = wiring.board.model_dump(exclude_unset=True)
        return cls(settings, wiring.inverted, read_back=wiring.read_back, may_be_on=may_be_on)

    @property
    def id(self) -> str:
        return str(self.settings["id"])

    def wiring(self) -> "Wiring":
        """Raises ValueError if the settings are no board's."""
        from chargectl.config.boards import Board, Wiring  # slow, and a stop beside a daemon can do without

        board = Board.model_validate(self.settings)
        if self.foreign and board.driver == "command":
            raise ValueError("they name a program, and another user noted them; run this as that user")
        if len(self.inverted) != board.channels:
            raise ValueError("it has not as many channels as `inverted` has entries")
        return Wiring(board, self.inverted, read_back=self.read_back)


@dataclass(frozen=True)
class WiringNote:
    folder: Path
    in_use: bool  # a daemon may still be running on that folder
    boards: tuple[NotedBoard, ...]


def key_of(config: Path) -> str:
    """Tells testbed files apart by their place, which no edit changes."""
    return f"{zlib.crc32(os.fsencode(config.resolve())):08x}"


def note_name(config: Path) -> str:
    return f"wiring-{key_of(config)}.json"


def leave_note(config: Path, note: WiringNote) -> OSError | None:
    """In the state folder, and where it is found without the file. Returns why no copy could be written."""
    boards = [
        {"board": b.settings, "inverted": b.inverted, "read_back": b.read_back, "may_be_on": b.may_be_on}
        for b in note.boards
    ]
    folder = note.folder.absolute()
    document = {"version": _VERSION, "folder": str(folder), "in_use": note.in_use, "boards": boards}
    places = {folder} if config.absolute().parent == folder.parent else {folder, default_root(config)}
    errors = []
    for place in places:
        try:
            _replace(place / note_name(config), json.dumps(document, default=str))
        except OSError as error:
            errors.append(error)
    return errors[0] if len(errors) == len(places) else None


def newest_note(paths: Iterable[Path]) -> WiringNote | None:
    """None if there is none. Raises InputError if there is one, and no copy can be read."""
    notes, refusal = list[tuple[float, WiringNote]](), None
    for path in paths:
        try:
            notes.append((path.stat().st_mtime, _parse(path)))
        except (FileNotFoundError, NotADirectoryError):
            continue
        except InputError as error:
            refusal = error
        except (OSError, ValueError) as error:
            if os.path.lexists(path):
                refusal = unreadable_note(path, error)
    if refusal and not notes:
        raise refusal
    return max(notes, key=lambda dated: dated[0])[1] if notes else None


def unreadable_note(path: Path, cause: Exception) -> InputError:
    return InputError(
        f"{path}: this note of the last run's boards cannot be read ({cause}), so any that have left the "
        "testbed file MAY STILL BE ON. Check them by hand, then delete the note."
    )


def _parse(path: Path) -> WiringNote:
    document = json.loads(path.read_text("utf-8"))
    refuse_if_later(path, version := _take(document, "version", int), _VERSION)
    in_use, boards = _take(document, "in_use", bool), []
    foreign = path.stat().st_uid not in (0, os.geteuid())
    for entry in _take(document, "boards", list):
        settings, inverted = _take(entry, "board", dict), tuple(_take(entry, "inverted", list))
        _take(settings, "id", str)
        if version == 1:
            entry = entry | {"read_back": False, "may_be_on": in_use}
        read_back, may_be_on = _take(entry, "read_back", bool), _take(entry, "may_be_on", bool)
        boards.append(
            NotedBoard(settings, inverted, read_back=read_back, may_be_on=may_be_on, foreign=foreign)
        )
    return WiringNote(Path(_take(document, "folder", str)), in_use, tuple(boards))


def _take(document: object, key: str, kind: type) -> Any:
    if not isinstance(document, dict) or not isinstance(document.get(key), kind):
        raise ValueError(f'"{key}" is missing or of the wrong type')
    return document[key]


def _replace(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, "utf-8")
        draft.replace(path)
    finally:
        with suppress(FileNotFoundError):
            draft.unlink()
