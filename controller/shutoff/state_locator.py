"""Where a testbed's state, stops and boards are, found quickly and even if its file has been broken."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from chargectl.config.document import read_document
from chargectl.config.errors import InputError
from chargectl.config.folders import anchored, default_root, state_folder
from chargectl.controller.shutoff.stops import Stops
from chargectl.controller.shutoff.wiring_note import WiringNote, newest_note, note_names, path_checksums

if TYPE_CHECKING:
    from chargectl.controller.storage.redis_state import RedisState


class StateLocator:
    def __init__(self, config: Path, data: dict[str, Any], problem: InputError | None) -> None:
        """`data` is the file as raw TOML, and is empty if there is a `problem` with reading it."""
        self.config, self.data, self.problem = config, data, problem
        self.name = str(data.get("name", "testbed"))
        self.redis_url = self._store("redis_url")
        self._named_folder = state_folder(config, self.name, self._store("dir"))
        self.note: WiringNote | None = None
        self.note_problem: InputError | None = None
        folders, names = (self._named_folder, default_root(config)), note_names(config)
        places = [folder / name for folder in folders for name in names]
        with suppress(OSError):
            places += _notes_beside(config, names)
        with suppress(OSError):
            places += _notes_about(self._named_folder) if not problem else []
        try:
            self.note = newest_note(places)
        except InputError as error:
            self.note_problem = error

    @classmethod
    def of(cls, config: Path) -> Self:
        """Raises only if there is neither a readable file nor a note."""
        try:
            return cls(config, read_document(config).data, None)
        except InputError as error:
            found = cls(config, {}, error)
            if not found.note:
                raise
            return found

    @classmethod
    def at(cls, config: Path, folder: Path) -> Self:
        """Go by the state folder that is in use, whatever has become of the file since it was read."""
        return cls(config, {"store": {"dir": str(folder.absolute())}}, None)

    @property
    def folder(self) -> Path:
        """Where a daemon that may be running has its state, or else where the file says."""
        return self.note.folder if self.note and (self.note.in_use or self.problem) else self._named_folder

    @property
    def spare_folders(self) -> list[Path]:
        """Where copies of the stops go. These are outside every state folder, and no edit moves them."""
        return [Path(f"{default_root(self.config)}-stops", key) for key in path_checksums(self.config)]

    @property
    def former_folders(self) -> list[Path]:
        """The last run's state folder, if it is still there. The file may name another by now."""
        return [self.note.folder] if self.note and os.path.lexists(self.note.folder) else []

    def stops(self) -> Stops:
        named = [] if self.problem else [self._named_folder]
        return Stops(self.folder, [*named, *self.former_folders, *self.spare_folders])

    def redis(self) -> "RedisState | None":
        """Raises InputError if the file's Redis settings are wrong."""
        if not self.redis_url:
            return None
        from chargectl.controller.storage.redis_state import RedisState

        file = anchored(self.config.absolute().parent, self._store("password_file") or "")
        return RedisState.at(self.redis_url, self.name, file, self._store("password_env"))

    def _store(self, key: str) -> str | None:
        store = self.data.get("store")
        value = store.get(key) if isinstance(store, dict) else None
        return value if isinstance(value, str) else None


def _notes_about(folder: Path) -> Iterator[Path]:
    """The notes of any run on that state folder, since the testbed file may have had another name then."""
    for path in folder.glob("wiring-*.json"):
        with suppress(InputError):
            if (note := newest_note([path])) and note.folder.resolve() == folder.resolve():
                yield path


def _notes_beside(config: Path, names: list[str]) -> list[Path]:
    """A note says what to open and run, so one that a stranger could have put there is not looked at."""
    home = config.absolute().parent
    trusted = {0, os.geteuid(), home.stat().st_uid}
    notes = [note for name in names for note in home.glob(f"*/{name}")]
    return [note for note in notes if {note.lstat().st_uid, note.parent.lstat().st_uid} <= trusted]
