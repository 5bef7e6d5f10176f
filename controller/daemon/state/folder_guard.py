"""What a daemon needs of its state folder, kept in place even if the folder is moved or deleted."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.shutoff.folder_lock import claim
from chargectl.controller.shutoff.stops import Stops
from chargectl.drivers.control import ControlServer, Handler

_LOOK_EVERY_S = 0.5


class FolderGuard:
    """Keeps the folder's lock, its control socket and its stops in place, and makes them anew if lost."""

    def __init__(self, stops: Stops, shared: bool, mend_others: Callable[[], None]) -> None:
        """Claims the folder, or raises InputError. With `shared`, other daemons may claim it too.

        `mend_others` is called at each check, for whatever else lives in the folder.
        """
        self._folder, self._stops, self._shared = stops.folder, stops, shared
        self._mend_others = mend_others
        self._claims = ExitStack()
        self._claims.enter_context(claim(self._folder, shared))
        self._identity = _identity(self._folder)
        self._server: ControlServer | None = None
        self._faults: Faults = {}
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, handle: Handler) -> None:
        self._listen(handle)
        self._thread = threading.Thread(target=self._run, args=[handle], name="folder", daemon=True)
        self._thread.start()

    def faults(self) -> Faults:
        faults, stops = self._faults.copy(), self._stops
        if stops.unreadable:
            faults[FaultKind.STOP, ""] = (
                f"the state folder cannot be read: {stops.unreadable}. It may hold a stop, so everything "
                "is off. Check its permissions and its disk"
            )
        elif stops.unheard:
            faults[FaultKind.STOP, ""] = (
                f"ctl stop could not reach this daemon: {self._folder} cannot be written "
                f"({stops.unheard.strerror}). So everything is off. Check its disk and its permissions"
            )
        elif stops.unsaved:
            faults[FaultKind.STOP, ""] = (
                f"the stop is not stored: {stops.error}. It may not outlast this daemon"
            )
        return faults

    def stop_listening(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(_LOOK_EVERY_S)
        if self._server:
            self._server.close()

    def close(self) -> None:
        self._stops.store()
        self._claims.close()

    def _run(self, handle: Handler) -> None:
        was_whole = True
        while not self._closing.wait(_LOOK_EVERY_S):
            whole = _identity(self._folder) == self._identity and self._stops.stored()
            whole &= bool(self._server and self._server.reachable)
            # Damage is mended at the second look, since an `rm -r` may be under way.
            if whole or not was_whole:
                self._mend(handle)
            was_whole = whole

    def _mend(self, handle: Handler) -> None:
        self._stops.store()
        if _identity(self._folder) != self._identity and not self._stops.unreadable:
            text = f"the state folder {self._folder} was moved or deleted"
            try:
                self._claims.enter_context(claim(self._folder, self._shared))
            except InputError as error:
                self._faults[FaultKind.FOLDER, ""] = f"{text}. {error}"
                self._stops.unheard = self._stops.why_unwritable()
                return
            self._identity = _identity(self._folder)
            self._faults[FaultKind.FOLDER, ""] = (
                f"{text}. It has been made anew, with any stop, but the record has not. Restart the daemon"
            )
        if self._server and self._server.reachable:
            self._faults.pop((FaultKind.CONTROL, ""), None)
            self._stops.unheard = None
        else:
            self._listen(handle)
        self._mend_others()

    def _listen(self, handle: Handler) -> None:
        old = self._server
        try:
            self._server = ControlServer(self._folder, handle)
        except OSError as error:
            self._stops.unheard = self._stops.why_unwritable()
            stop = "" if self._stops.unheard else "ctl stop still works. "
            self._faults[FaultKind.CONTROL, ""] = (
                f"ctl cannot reach this daemon: {error.strerror}. {stop}Check the state folder"
            )
            return
        self._stops.unheard = None
        self._faults.pop((FaultKind.CONTROL, ""), None)
        if old:
            old.close()


def _identity(folder: Path) -> tuple[int, int] | None:
    try:
        status = folder.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
