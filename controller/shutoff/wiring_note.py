"""The wiring note: where a daemon kept its state, and which boards it drove.

It lets `ctl off` and the next daemon switch those boards off, whatever has become of the testbed file.
"""

import errno
import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from chargectl.config.errors import InputError, refuse_if_later
from chargectl.config.folders import default_root
from chargectl.config.relay_identity import RelayIdentity

if TYPE_CHECKING:
    from chargectl.config.boards import Wiring

_VERSION = 3
_BOARD_KEYS = {
    "inverted": list,
    "read_back": bool,
    "may_be_on": bool,
    "step_relays": list,
    "steps_for_others": bool,
    "kept_coming_on_at": int,
}


@dataclass(frozen=True)
class NotedBoard:
    settings: dict[str, Any]  # its [[boards]] entry
    inverted: tuple[bool, ...]
    read_back: bool  # it has given its state, so silence from it is a fault
    may_be_on: bool
    step_relays: tuple[int, ...] = ()  # channels, from 0
    steps_for_others: bool = False
    kept_coming_on_at: int = 0  # the Unix time at which a daemon last saw one of its relays undo an off
    foreign: bool = False  # another user wrote the note, and must not get to run programs as this one

    @classmethod
    def of(cls, wiring: "Wiring", may_be_on: bool) -> Self:
        return cls(
            wiring.board.model_dump(exclude_unset=True),
            wiring.inverted,
            read_back=wiring.read_back,
            may_be_on=may_be_on,
            step_relays=tuple(sorted(wiring.step_relays)),
            steps_for_others=wiring.steps_for_others,
        )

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
        return Wiring(
            board,
            self.inverted,
            read_back=self.read_back,
            may_be_on=self.may_be_on,
            step_relays=frozenset(range(board.channels)).intersection(self.step_relays),
            steps_for_others=self.steps_for_others,
        )

    def described(self) -> "Wiring | None":
        """The wiring, or None if it is invalid. Never drive it, since it may name another user's program."""
        try:
            return replace(self, foreign=False).wiring()
        except ValueError:
            return None


@dataclass(frozen=True)
class WiringNote:
    folder: Path
    in_use: bool  # a daemon may still be running on that folder
    boards: tuple[NotedBoard, ...]
    # For each relay that has had a charger, whether it is inverted. This outlasts the board in the file.
    polarities: dict[RelayIdentity, bool] = field(default_factory=dict)


def path_checksums(config: Path) -> list[str]:
    """Checksums that tell testbed files apart by their path, which no edit changes.

    A file that is named through a link has two: one of where it really is, and one of the name, which stays
    the same when the link is pointed at another version.
    """
    named = config.absolute()
    with suppress(KeyError, OSError):  # the shell knows through which links it reached this folder
        named = Path(os.environ["PWD"], config) if Path().samefile(os.environ["PWD"]) else named
    places = dict.fromkeys([str(config.resolve()), os.path.normpath(named)])
    return [f"{zlib.crc32(os.fsencode(place)):08x}" for place in places]


def note_names(config: Path) -> list[str]:
    return [f"wiring-{key}.json" for key in path_checksums(config)]


def leave_note(config: Path, note: WiringNote) -> OSError | None:
    """Write the note in the state folder, and where it can be found if the testbed file is broken.

    Returns an error only if no copy could be written.
    """
    boards = [{"board": b.settings} | {key: getattr(b, key) for key in _BOARD_KEYS} for b in note.boards]
    folder = note.folder.resolve()
    document = {"version": _VERSION, "folder": str(folder), "in_use": note.in_use, "boards": boards}
    document["polarities"] = list(note.polarities.items())
    places = {folder} if config.absolute().parent == folder.parent else {folder, default_root(config)}
    errors = []
    for place in places:
        try:
            for name in note_names(config):
                _replace(place / name, json.dumps(document, default=str))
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
        except (OSError, ValueError, TypeError) as error:
            if os.path.lexists(path):
                refusal = _unreadable(path, error)
    if refusal and not notes:
        raise refusal
    return max(notes, key=lambda dated: dated[0])[1] if notes else None


def _unreadable(path: Path, cause: Exception) -> InputError:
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
        _take(settings := _take(entry, "board", dict), "id", str)
        if version == 1:
            entry = entry | {"read_back": False, "may_be_on": in_use}
        if version <= 2:
            entry = entry | {"step_relays": [], "steps_for_others": False, "kept_coming_on_at": 0}
        values = {key: _take(entry, key, kind) for key, kind in _BOARD_KEYS.items()}
        values |= {key: tuple(value) for key, value in values.items() if isinstance(value, list)}
        boards.append(NotedBoard(settings, **values, foreign=foreign))
    pairs = _take(document, "polarities", list) if version > 2 else []
    polarities = {RelayIdentity(*relay): bool(inverted) for relay, inverted in pairs}
    return WiringNote(Path(_take(document, "folder", str)), in_use, tuple(boards), polarities)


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
    except OSError as error:
        # A full disk has no block for a new file, but the old note's own may have room.
        if error.errno != errno.ENOSPC or not path.exists() or len(text) > 512 * path.stat().st_blocks:
            raise
        with path.open("r+", encoding="utf-8") as note:
            note.write(text)
            note.truncate()
    finally:
        with suppress(FileNotFoundError):
            draft.unlink()
