"""How a daemon claims its boards for the whole host, and how any user's `ctl` finds it by them.

A claim is an abstract Unix socket, so it needs no folder and ends with the process. It is the lock against a
second daemon, and carries one line of JSON each way.
"""

import array
import hashlib
import json
import os
import select
import selectors
import socket
import stat
import struct
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from chargectl.config.errors import InputError
from chargectl.config.relay_identity import Location, resolved
from chargectl.drivers import clock
from chargectl.drivers.callers import PERMIT_S, Caller

PATIENCE_S = PERMIT_S + 1

_LONGEST_REQUEST = 1 << 18  # bytes; a hold that names 1,000 chargers fits
# Each key has several sockets. A daemon on its own takes the first, and those that share a lease the others.
_ALONE, _SHARED = range(1), range(1, 5)
_SO_PEERGROUPS = 59

Message = dict[str, Any]
Handler = Callable[[Message, Caller], Message]


class NoAnswer(Exception):
    """A daemon is there, but frozen or too busy."""


def new_id() -> str:
    """For an inhibit. `ctl` sends it along, so that the daemon's copy and its own are one."""
    return f"{int(time.time())}-{os.urandom(6).hex()}"


def file_keys(config: Path) -> list[str]:
    """Where the file really is, and the name that stays when a link is pointed at another version."""
    return list(dict.fromkeys([str(config.resolve()), os.path.normpath(config.absolute())]))


def board_keys(locations: Iterable[Location]) -> list[str]:
    """A port is known by its name, and by the device behind it, but not by a later one of the same number."""
    keys = []
    for address, unit in locations:
        keys.append(f"{resolved(address) if '://' in address else os.path.normpath(address)} {unit}")
        with suppress(OSError, ValueError):
            keys.append(f"{resolved(address)} {Path(address).stat().st_ctime_ns} {unit}")
    return keys


def _address(key: str, slot: int) -> str:
    return f"\0chargectl/{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}/{slot}"


def _peer(channel: socket.socket) -> tuple[int, ...]:
    """Its process, user and group."""
    return struct.unpack("iII", channel.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))


class Daemon(NamedTuple):
    pid: int  # 0 if it has so many callers waiting that it takes no more
    address: str

    def ask(self, request: Message, timeout_s: float = PATIENCE_S) -> Message | None:
        """None if it has ended. After NoAnswer, the request still waits for it."""
        try:
            with socket.socket(socket.AF_UNIX) as channel:
                channel.settimeout(timeout_s)
                channel.connect(self.address)
                channel.sendall(json.dumps({"asked_at": clock.now()} | request).encode() + b"\n")
                return dict(json.loads(channel.makefile("rb").readline()))
        except (TimeoutError, BlockingIOError):
            raise NoAnswer from None
        except (ConnectionError, ValueError):
            return None


def find(keys: Iterable[str], slots: Iterable[int] = (*_ALONE, *_SHARED)) -> list[Daemon]:
    """The daemons that have claimed any of these keys. A frozen one is found too."""
    found = dict[int, str]()
    for address in (_address(key, slot) for key in keys for slot in slots):
        with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionError):
            probe.setblocking(False)
            try:
                probe.connect(address)
                found.setdefault(_peer(probe)[0], address)
            except BlockingIOError:
                found.setdefault(0, address)
    return [Daemon(*each) for each in found.items()]


class Claims:
    def __init__(self, handle: Handler, folder: Path, *, shared: bool) -> None:
        """Whoever may write `folder` is an operator. With `shared`, a lock in Redis says who drives."""
        self._handle, self._folder = handle, folder
        self._slots, self._rivals = (_SHARED, _ALONE) if shared else (_ALONE, _SHARED)
        self._sockets: dict[str, socket.socket] = {}
        self._selector, self._closed = selectors.DefaultSelector(), False
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def take(self, keys: Iterable[str]) -> None:
        """Raises InputError if another daemon has one."""
        for key in dict.fromkeys(keys).keys() - self._sockets.keys():
            self._sockets[key] = listener = socket.socket(socket.AF_UNIX)
            for slot in self._slots:
                with suppress(OSError):
                    listener.bind(_address(key, slot))
                    listener.listen(socket.SOMAXCONN)
                    break
            self._selector.register(listener, selectors.EVENT_READ)
            if not listener.getsockname() or find([key], self._rivals):
                self.keep_only(self._sockets.keys() - {key})
                others = ", ".join(str(daemon.pid) for daemon in find([key]))
                raise InputError(
                    f"Another chargectl is already running on these boards, this file or its state folder "
                    f"(process {others}). End it first."
                )

    def keep_only(self, keys: Iterable[str]) -> None:
        for key in self._sockets.keys() - set(keys):
            with self._sockets.pop(key) as listener:
                self._selector.unregister(listener)

    def close(self) -> None:
        self._closed = True
        self.keep_only([])

    def _accept(self) -> None:
        with self._selector:
            while self._sockets or not self._closed:
                for ready, _ in self._selector.select(1):
                    listener: Any = ready.fileobj
                    with suppress(OSError):
                        threading.Thread(target=self._serve, args=[listener.accept()[0]], daemon=True).start()

    def _serve(self, channel: socket.socket) -> None:
        with channel, suppress(OSError, ValueError, TypeError, RecursionError):
            channel.settimeout(PATIENCE_S)
            request = dict(json.loads(channel.makefile("rb").readline(_LONGEST_REQUEST)))
            caller = Caller(
                asked_at=float(request.pop("asked_at")),
                role="operator" if self._is_operator(channel) else "stranger",
                has_left=lambda: _has_hung_up(channel),
            )
            channel.sendall(json.dumps(self._handle(request, caller)).encode() + b"\n")

    def _is_operator(self, channel: socket.socket) -> bool:
        _, user, group = _peer(channel)
        if user in (0, os.geteuid()):
            return True
        with suppress(OSError):
            folder = self._folder.stat()
            groups = {group, *array.array("I", channel.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024))}
            bit = stat.S_IWGRP if folder.st_gid in groups else stat.S_IWOTH
            return user == folder.st_uid or bool(folder.st_mode & bit)
        return False


def _has_hung_up(channel: socket.socket) -> bool:
    poller = select.poll()
    poller.register(channel, select.POLLHUP)
    return bool(poller.poll(0))
