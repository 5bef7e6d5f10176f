"""A bench's list of inhibits, kept as a file for each. It needs no database and no daemon.

An inhibit is never replaced, and ends only when some copy of the list marks its id as ended. So copies in
several folders and on several hosts merge by union, and a file that has merely gone ends nothing.
"""

import errno
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from chargectl.config.errors import Fault
from chargectl.config.relay_identity import Location, place_of
from chargectl.controller.shutoff.inhibit import Inhibit, Kind
from chargectl.controller.storage.files import checksum, make_folder, write_synced
from chargectl.drivers import clock
from chargectl.drivers.control import new_id

_ENDED = "ended"  # A file's name is an id, a dot, and then this or the checksum of a bench's id.
_ENDS_KEPT = 256  # A backup from before this many ends could bring an inhibit back.
_MANY = 16  # Beyond this many, one that another makes needless is dropped, so that no flood fills the disk.
_RESAVE_S = 60.0  # A power cut lengthens a hold by no more than this, and the time that the host is down.


class Inhibits:
    """Any thread may use it."""

    def __init__(self, folders: Sequence[Path], bench_id: str, boards: Callable[[], list[Location]]) -> None:
        """The first folder is the bench's own. The others hold copies, as far as they can."""
        self._folders, self._boards, self.folder = folders, boards, folders[0].parent
        self.bench, self._suffix = str(self.folder / bench_id), checksum(bench_id)
        self._listed: dict[Path, set[str]] = {}
        self._listed_for: list[Location] = []
        self._known: dict[str, Inhibit] = {}
        self._ended: set[str] = set()  # as marked in the folders
        self._ending: set[str] = set()  # yet to be marked
        self._doubt: Inhibit | None = None
        self._unreadable: OSError | None = None
        self._unwritable: OSError | None = None
        self.unsaved: dict[str, OSError] = {}  # by id, why the bench's own folder did not take an inhibit
        self.added = threading.Event()  # for whoever calls `save`
        self._lock, self._saving = threading.Lock(), threading.Lock()  # Nothing is written under the first.

    def read(self) -> list[Inhibit]:
        """Those in force, the oldest first. A folder that may hold or miss a stop counts as a stop."""
        with self._lock:
            listed, boards = {folder: self._names(folder) for folder in self._folders}, self._boards()
            if (listed, boards) != (self._listed, self._listed_for):
                self._load(listed, boards)
            now = clock.now()
            self._ending.update(each.id for each in self._known.values() if each.until <= now)
            self._known = {key: each for key, each in self._known.items() if not self.has_ended(key)}
            if doubt := self.doubt:
                self._doubt = self._doubt or self.new("stop", f"doubt: {doubt}", id="doubt")
                return [*self._known.values(), self._doubt]
            self._doubt = None
            return list(self._known.values())

    @property
    def doubt(self) -> str | None:
        if error := self._unreadable:
            return f"{self.folder} may hold a stop, and cannot be read ({error.strerror})"
        if error := self._unwritable:
            return f"{self.folder} could take no stop ({error.strerror})"
        return None

    def stops(self) -> list[Inhibit]:
        return [each for each in self.read() if each.kind == "stop"]

    def has_ended(self, key: str) -> bool:
        return key in self._ended or key in self._ending

    def new(self, kind: Kind, by: str, **fields: Any) -> Inhibit:
        """A person's, on every charger, from now and for good, unless `fields` say otherwise."""
        now = clock.now()
        usual: dict[str, Any] = {
            "version": 1,
            "id": new_id(),
            "by_mqtt": False,
            "relays": None,
            "since": time.time(),
        }
        times = {"boot": clock.boot_id(), "given_at": now, "saved_at": now, "ends_at": None}
        return Inhibit(kind=kind, by=by, bench=self.bench, boards=self._boards(), **usual | times | fields)

    def damaged(self, key: str) -> Inhibit:
        """What stands for one that cannot be read. Ending it does not end a good copy of that one."""
        return self.new("stop", "somebody whose stop or hold-off cannot be read", id=f"lost-{checksum(key)}")

    def add(self, inhibit: Inhibit) -> None:
        """It is in force at once. Call `save` next."""
        with self._lock:
            inhibit = self._known.setdefault(inhibit.id, inhibit)
            for other in list(self._known.values())[:-_MANY]:
                if other is not inhibit and inhibit.makes_needless(other):
                    self._ending.add(other.id)
        self.added.set()

    def note_end(self, key: str) -> None:
        """Another host has ended it."""
        with self._lock:
            self._ending.add(key)

    def end(self, inhibits: list[Inhibit]) -> None:
        """Raises Fault, and ends no more, if the bench's own folder does not take the mark."""
        self.save()
        if self.doubt:
            raise Fault(f"Nothing is released, since {self.doubt}. Check its permissions, or use sudo.")
        for key in (each.id for each in inhibits):
            try:
                write_synced(self._folders[0] / f"{key}.{_ENDED}")
            except OSError as error:
                raise Fault(
                    f"Nothing can be released, since {self.folder} cannot be written ({error.strerror}). "
                    "Check its disk and its permissions."
                ) from None
        self.save()

    def save(self) -> None:
        """Bring every folder up to date."""
        with self._saving:
            self.read()
            with self._lock:
                now, ending = clock.now(), set(self._ending)
                aged = {
                    k for k, each in self._known.items() if each.ends_at and now > each.saved_at + _RESAVE_S
                }
                self._known |= {key: self._known[key].model_copy(update={"saved_at": now}) for key in aged}
                inhibits = list(self._known.values())
            failures = [dict(self._write(folder, inhibits, aged)) for folder in self._folders]
            self.unsaved, self._unwritable = failures[0], self._why_unwritable()
            self.read()
            with self._lock:
                self._ending -= ending & self._ended

    def _write(self, folder: Path, inhibits: list[Inhibit], aged: set[str]) -> Iterator[tuple[str, OSError]]:
        """Yields each inhibit that the folder does not take. Marks of ends go last, so nothing lapses."""
        names = self._listed[folder]
        for inhibit in inhibits:
            path = folder / f"{inhibit.id}.{self._suffix}"
            try:
                if inhibit.id in aged or not _is_intact(path):
                    write_synced(path, inhibit.model_dump_json())
            except OSError as error:
                with suppress(OSError):
                    if path.name not in names:
                        write_synced(path)  # A full disk takes an empty file, which counts as a stop.
                if not (inhibit.kind == "stop" and os.path.lexists(path)):
                    yield inhibit.id, error
        marks = sorted(name for name in names if name.endswith(_ENDED))
        over = [name for name in names.difference(marks) if self.has_ended(name.partition(".")[0])]
        ids = {name.partition(".")[0] for name in over} | (
            self._ending if folder == self._folders[0] else set()
        )
        with suppress(OSError):
            for mark in {f"{key}.{_ENDED}" for key in ids} - names:
                write_synced(folder / mark)
            for name in over + marks[:-_ENDS_KEPT]:
                (folder / name).unlink(missing_ok=True)

    def _why_unwritable(self) -> OSError | None:
        try:
            make_folder(own := self._folders[0])
        except OSError as error:
            return error
        return None if os.access(own, os.W_OK) else OSError(errno.EACCES, "It is read-only to this user")

    def _names(self, folder: Path) -> set[str]:
        names, failure = list[str](), None
        try:
            names = os.listdir(folder)  # noqa: PTH208, since the control loop does this at every pass
        except FileNotFoundError:
            pass
        except OSError as error:
            failure = error
        if folder == self._folders[0]:
            self._unreadable = failure
        return set(names)

    def _load(self, listed: dict[Path, set[str]], boards: list[Location]) -> None:
        files = sorted(
            (folder / name for folder, names in listed.items() for name in names), key=lambda p: p.name
        )
        self._listed, self._ended = listed, {path.stem for path in files if path.suffix[1:] == _ENDED}
        self._listed_for, places, damaged = boards, set(map(place_of, boards)), []
        for path in files:
            if path.stem in self._known or self.has_ended(path.stem) or not path.suffix:
                continue
            is_ours = path.parent == self._folders[0] and path.suffix[1:] == self._suffix
            try:
                inhibit = Inhibit.model_validate_json(path.read_bytes()).on_our_clock()
            except FileNotFoundError:
                continue
            except (OSError, ValueError):
                damaged += [path.stem] if is_ours else []
                continue
            if inhibit.bench == self.bench or not places.isdisjoint(map(place_of, inhibit.boards)):
                self._known.setdefault(inhibit.id, inhibit)
            elif is_ours:  # The folder was moved or copied here. Ending this must not end the original's.
                key = f"{inhibit.id[:100]}-{checksum(self.bench)}"
                self._known.setdefault(
                    key, inhibit.model_copy(update={"id": key, "bench": self.bench, "boards": []})
                )
        for stand_in in (self.damaged(key) for key in damaged if key not in self._known):
            self._known.setdefault(stand_in.id, stand_in)


def _is_intact(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return bool(Inhibit.model_validate_json(path.read_bytes()))
    return False
