"""Where a testbed's state and boards are, found quickly and even if its file has been broken.

The daemon leaves a note of both at each start, in the state folder and in the default one.
"""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.document import read_document
from chargectl.config.errors import InputError
from chargectl.config.folders import default_root, state_folder

if TYPE_CHECKING:
    from chargectl.config.boards import Wiring

_VERSION = 1


def note_name(config: Path) -> str:
    return f"wiring-{zlib.crc32(os.fsencode(config.resolve())):08x}.json"


def leave_note(config: Path, folder: Path, wirings: Sequence["Wiring"], in_use: bool) -> None:
    """`in_use` says that something may still be on. A note that cannot be written is done without."""
    boards = [{"board": w.board.model_dump(exclude_unset=True), "inverted": w.inverted} for w in wirings]
    note = {"version": _VERSION, "folder": str(folder.absolute()), "in_use": in_use, "boards": boards}
    places = {folder} if config.absolute().parent == folder.parent else {folder, default_root(config)}
    for place in places:
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            draft = place / f"{note_name(config)}.{os.getpid()}"
            try:
                draft.write_text(json.dumps(note, default=str))
                draft.replace(place / note_name(config))
            finally:
                draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class StateLocator:
    config: Path
    data: dict[str, Any]  # the file as raw TOML; empty if it cannot be read
    problem: InputError | None

    @classmethod
    def of(cls, config: Path) -> "StateLocator":
        """Raises only if there is neither a readable file nor a note."""
        try:
            return cls(config, read_document(config).data, None)
        except InputError as error:
            found = cls(config, {}, error)
            if not found.note:
                raise
            return found

    @cached_property
    def note(self) -> dict[str, Any]:
        name, notes = note_name(self.config), []
        places = [self._named_folder / name, default_root(self.config) / name]
        with suppress(OSError):
            places += self.config.absolute().parent.glob(f"*/{name}")
        for path in places:
            with suppress(OSError, ValueError, LookupError, TypeError):
                if (note := json.loads(path.read_text()))["version"] == _VERSION:
                    notes.append((path.stat().st_mtime, note))
        return max(notes, key=lambda found: found[0], default=(0, {}))[1]

    @property
    def name(self) -> str:
        return str(self.data.get("name", "testbed"))

    @property
    def folder(self) -> Path:
        """Where a daemon that may be running has its state, or else where the file says."""
        return (
            Path(self.note["folder"])
            if self.note and (self.note["in_use"] or self.problem)
            else self._named_folder
        )

    @property
    def folders(self) -> list[Path]:
        """Two if the file has been changed under a daemon. A stop must reach both."""
        return list(dict.fromkeys([self.folder, *([] if self.problem else [self._named_folder])]))

    @property
    def redis_url(self) -> str | None:
        return self._store("redis_url")

    @property
    def _named_folder(self) -> Path:
        return state_folder(self.config, self.name, self._store("dir"))

    def _store(self, key: str) -> str | None:
        store = self.data.get("store")
        value = store.get(key) if isinstance(store, dict) else None
        return value if isinstance(value, str) else None
