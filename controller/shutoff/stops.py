"""The emergency stop, as files in the state folder. It needs no database, and no free block on the disk.

Each stop has a token of its own and a resume releases tokens, so copies in several folders and on several
hosts merge without clocks, and a stop that a resume never saw survives it. A stop ends only when some copy
marks it released: a file that has merely gone releases nothing.
"""

import os
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from chargectl.config.errors import printable

_STOP, _RELEASED = "stop-", "released-"
# Doubt counts as a stop. These are the tokens for a state folder that cannot be read, and so may hold a stop,
# and for a daemon that no stop could reach, and so may have missed one.
_UNREADABLE_TOKEN, _UNHEARD_TOKEN = "unreadable", "unheard"
_DEFAULT_REASON = "ctl stop"  # A full disk takes a stop's file, but not its text.
_RELEASES_KEPT = 256  # Restoring a backup from before this many stops could bring a released one back.


class Stops:
    """The stops of one testbed. Any thread may use it."""

    def __init__(self, folder: Path, copies: Iterable[Path] = ()) -> None:
        """`copies` are more folders that hold the same stops, as far as they can."""
        self.folder, self.copies = folder, list(copies)
        self.unsaved: set[str] = set()  # stops that the state folder would not take
        self.error: OSError | None = None  # why not
        self.unreadable: OSError | None = None  # why the state folder could not be read at the last look
        self.unheard: OSError | None = None  # why neither a file nor the socket can bring a daemon a stop
        self._reasons: dict[str, str] = {}
        self._released: set[str] = set()
        self._lock = threading.Lock()  # It guards those two, and is never held while the disk is used.

    def stop(self, by: str) -> None:
        when = time.strftime("%Y-%m-%d %H:%M:%S %Z")
        self.add({f"{int(time.time())}-{os.urandom(4).hex()}": f"{by} at {when}"})

    def add(self, stops: Mapping[str, str]) -> None:
        with self._lock:
            self._reasons |= stops
        self.store()

    def known(self) -> dict[str, str]:
        """Who gave each stop that is in force, by its token."""
        found, released = dict[str, Path](), set[str]()
        for folder in self._folders():
            names = self._names(folder)
            found = dict.fromkeys(_tokens(names, _STOP), folder) | found
            released |= _tokens(names, _RELEASED)
        unread = [token for token in found.keys() - released if not self._reasons.get(token)]
        texts = {token: _read(found[token] / (_STOP + token)) for token in unread}
        with self._lock:
            self._released |= released
            stops = self._reasons | texts
            self._reasons = {token: stops[token] for token in sorted(stops.keys() - self._released)}
            self.unsaved = self.unsaved - self._released
            return {token: text or _DEFAULT_REASON for token, text in self._reasons.items()}

    def tokens(self) -> list[str]:
        """Empty only if there is surely no stop."""
        return list(self._in_force())

    def reasons(self) -> list[str]:
        return list(self._in_force().values())

    def released(self) -> set[str]:
        """The tokens that had been released when the folders were last read."""
        with self._lock:
            return set(self._released)

    def stored(self) -> bool:
        """Whether every folder has every stop."""
        stops = self.known().keys()
        return all(stops <= _tokens(self._names(folder), _STOP) for folder in self._folders())

    def store(self) -> None:
        """Write each stop to every folder that lacks it."""
        stops, unsaved = self.known(), set[str]()
        for folder in self._folders():
            for token in stops.keys() - _tokens(self._names(folder), _STOP):
                try:
                    _write(folder / (_STOP + token), stops[token])
                except OSError as error:
                    if folder == self.folder:
                        self.error = error
                        unsaved.add(token)
        self.unsaved = unsaved

    def why_unwritable(self) -> OSError | None:
        """None if the state folder would take a stop now."""
        trial = self.folder / f"trial-{os.urandom(4).hex()}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            trial.touch()
            trial.unlink()
        except OSError as error:
            return error
        return None

    def release(self, tokens: Iterable[str]) -> None:
        """Raises OSError, and releases no more, if the state folder cannot be read or keeps a stop."""
        self.known()
        if doubt := self.unreadable or self.unheard:
            raise doubt
        for token in tokens:
            for folder in self._folders():
                try:
                    _mark_released(folder, token)
                except OSError:
                    if folder == self.folder and os.path.lexists(folder / (_STOP + token)):
                        raise
            with self._lock:
                self._released.add(token)
        for folder in self._folders():
            for token in sorted(_tokens(self._names(folder), _RELEASED))[:-_RELEASES_KEPT]:
                with suppress(OSError):
                    (folder / (_RELEASED + token)).unlink()
        self.known()

    def _in_force(self) -> dict[str, str]:
        stops = self.known()
        if error := self.unreadable:
            stops[_UNREADABLE_TOKEN] = (
                f"doubt: {self.folder} may hold a stop, and cannot be read ({error.strerror})"
            )
        elif error := self.unheard:
            stops[_UNHEARD_TOKEN] = f"doubt: {self.folder} could take no stop ({error.strerror})"
        return stops

    def _folders(self) -> list[Path]:
        return list(dict.fromkeys([self.folder, *self.copies]))

    def _names(self, folder: Path) -> list[str]:
        names, failure = list[str](), None
        try:
            names = os.listdir(folder)  # noqa: PTH208, since the control loop does this at every pass
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            failure = error
        if folder == self.folder:
            self.unreadable = failure
        return names


def _tokens(names: list[str], prefix: str) -> set[str]:
    return {name.removeprefix(prefix) for name in names if name.startswith(prefix)}


def _read(path: Path) -> str:
    with suppress(OSError):
        return printable(path.read_text("utf-8", "replace"), 200)
    return ""


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    with suppress(OSError):
        path.write_text(text, "utf-8", "replace")
    _sync(path.parent)


def _mark_released(folder: Path, token: str) -> None:
    mark = folder / (_RELEASED + token)
    try:
        (folder / (_STOP + token)).rename(mark)
    except FileNotFoundError:
        _write(mark, "")
    _sync(folder)


def _sync(folder: Path) -> None:
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
