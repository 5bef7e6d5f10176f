"""How `ctl` reaches a running daemon: one line of JSON each way, on a socket in the state folder.

Whoever may write to that folder may command the daemon. It works with HTTP and the broker down.
"""

import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_LONGEST_ADDRESS = 100
_LONGEST_REQUEST = 4096

Message = dict[str, Any]


class NoAnswer(Exception):
    """A daemon is there, but frozen or too busy."""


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


def ask(folder: Path, request: Message, timeout_s: float = 5.0) -> list[Message]:
    """The answer of each daemon on this state folder: none, one, or more where there are standbys."""
    answers, silent = [], False
    for path in sorted(folder.glob("control-*.sock")):
        try:
            with socket.socket(socket.AF_UNIX) as channel, _address(path) as address:
                channel.settimeout(timeout_s)
                channel.connect(address)
                channel.sendall(json.dumps(request).encode() + b"\n")
                answers.append(json.loads(channel.makefile("rb").readline()))
        except (TimeoutError, BlockingIOError):
            silent = True
        except (ConnectionError, FileNotFoundError, ValueError):  # it has died, or is ending
            continue
    if silent and all(answer.get("standby") for answer in answers):
        raise NoAnswer
    return sorted(answers, key=lambda answer: bool(answer.get("standby")))


class ControlServer:
    def __init__(self, folder: Path, handle: Callable[[Message], Message]) -> None:
        self._handle, self._path = handle, folder / f"control-{os.urandom(4).hex()}.sock"
        for path in folder.glob("control-*.sock"):
            with suppress(OSError), socket.socket(socket.AF_UNIX) as probe, _address(path) as address:
                probe.settimeout(0.1)
                try:
                    probe.connect(address)
                except ConnectionRefusedError:
                    path.unlink()
        self._socket = socket.socket(socket.AF_UNIX)
        with _address(self._path) as address:
            self._socket.bind(address)
        self._socket.listen(32)
        threading.Thread(target=self._accept, name="control", daemon=True).start()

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
        with channel, suppress(OSError, ValueError, RecursionError):
            channel.settimeout(5)
            request = json.loads(channel.makefile("rb").readline(_LONGEST_REQUEST))
            channel.sendall(
                json.dumps(self._handle(request if isinstance(request, dict) else {})).encode() + b"\n"
            )
