"""How `ctl` reaches a running daemon: one line of JSON each way, on a socket in the state folder.

Whoever may write to that folder may command the daemon. It works with HTTP and the broker down.
"""

import json
import os
import select
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from chargectl.drivers import clock
from chargectl.drivers.callers import PERMIT_S, Caller

_LONGEST_ADDRESS = 100  # bytes; the kernel takes 104 or 108
_LONGEST_REQUEST = 1 << 18  # bytes; a hold that names 1,000 chargers fits
PATIENCE_S = PERMIT_S + 1
_PROBE_S = 0.1  # a dead daemon's socket refuses at once
_BACKLOG = 128  # callers that may queue at a frozen daemon

Message = dict[str, Any]
Handler = Callable[[Message, Caller], Message]


class NoAnswer(Exception):
    """A daemon is there, but frozen or too busy."""


def closed_to_us(folder: Path) -> str:
    return f"{folder} is closed to this user. Join the daemon's group, or use sudo."


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A socket's address is short, so a deep folder is reached through an open descriptor."""
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        yield str(path)
        return
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{path.name}"
    finally:
        os.close(descriptor)


def ask(folder: Path, request: Message, timeout_s: float = PATIENCE_S) -> list[Message]:
    """The answer of each daemon on this state folder: none, one, or more where there are standbys."""
    answers, silent = [], False
    for path in sorted(folder.glob("control-*.sock")):
        try:
            with socket.socket(socket.AF_UNIX) as channel, _address(path) as address:
                channel.settimeout(timeout_s)
                channel.connect(address)
                dated = request | {"until": clock.now() + min(timeout_s, PERMIT_S)}
                channel.sendall(json.dumps(dated).encode() + b"\n")
                answers.append(json.loads(channel.makefile("rb").readline()))
        except (TimeoutError, BlockingIOError):
            silent = True
        except (ConnectionError, FileNotFoundError, ValueError):  # That daemon has died, or is ending.
            continue
    if silent and all(answer.get("standby") for answer in answers):
        raise NoAnswer
    return sorted(answers, key=lambda answer: bool(answer.get("standby")))


class ControlServer:
    def __init__(self, folder: Path, handle: Handler) -> None:
        self._handle, self._path = handle, folder / f"control-{os.urandom(4).hex()}.sock"
        for path in folder.glob("control-*.sock"):
            with suppress(OSError), socket.socket(socket.AF_UNIX) as probe, _address(path) as address:
                probe.settimeout(_PROBE_S)
                try:
                    probe.connect(address)
                except ConnectionRefusedError:
                    path.unlink()
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            with _address(self._path) as address:
                self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise
        self._socket.listen(_BACKLOG)
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    @property
    def reachable(self) -> bool:
        return os.path.lexists(self._path)

    def close(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._socket.accept()[0]], daemon=True).start()

    def _serve(self, channel: socket.socket) -> None:
        with channel, suppress(OSError, ValueError, TypeError, RecursionError):
            channel.settimeout(PATIENCE_S)
            request = dict(json.loads(channel.makefile("rb").readline(_LONGEST_REQUEST)))
            caller = Caller(
                float(request.pop("until", clock.now() + PERMIT_S)), lambda: _has_hung_up(channel)
            )
            channel.sendall(json.dumps(self._handle(request, caller)).encode() + b"\n")


def _has_hung_up(channel: socket.socket) -> bool:
    poller = select.poll()
    poller.register(channel, select.POLLHUP)
    return bool(poller.poll(0))
