"""Emulated boards on a pseudo-terminal or a TCP port, with the faults of a real cable."""

import os
import random
import select
import socket
import threading
import time
import tty
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Generic, Self, TypeVar

from chargectl.sim.emulators.emulator import EmulatedBoard, Emulator

TICK_S = 0.01
_OUR_TERMINALS = "/dev/pts/./"  # The dot tells our links from those of socat, which lead to real boards.
_KEPT_BYTES = 4096

BoardT = TypeVar("BoardT", bound=EmulatedBoard, covariant=True)


class Carrier(ABC, Generic[BoardT]):
    """Whatever brings commands to emulated boards, on a thread of its own."""

    def __init__(self, boards: Sequence[BoardT]) -> None:
        self.boards = boards
        self.on_change: Callable[[], None] = lambda: None
        self.silent = self.garbled = False
        self.received = b""  # the last few kilobytes
        self._rng = random.Random(0)
        self._state = self._snapshot()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.plug()
        return self

    def __exit__(self, *error: object) -> None:
        self.unplug()

    @property
    def plugged(self) -> bool:
        return self._thread is not None

    @abstractmethod
    def plug(self) -> None: ...

    def unplug(self) -> None:
        """The relays keep their state, as those of a board with its own supply do."""
        thread, self._thread = self._thread, None
        if thread:
            thread.join()

    def _start(self, serve: Callable[[], None]) -> None:
        self._thread = threading.Thread(target=serve, name="wire", daemon=True)
        self._thread.start()

    def _keep(self, data: bytes) -> None:
        self.received = (self.received + data)[-_KEPT_BYTES:]

    def _tell_changes(self) -> None:
        before, self._state = self._state, self._snapshot()
        if before != self._state:
            self.on_change()

    def _snapshot(self) -> object:
        return [(list(board.coils), dict(board.phases)) for board in self.boards]


class _ByteCarrier(Carrier[Emulator]):
    def __init__(self, boards: Sequence[Emulator]) -> None:
        super().__init__(boards)
        self.echo = boards[0].board.echo
        self.stray = b""  # These bytes are sent before each reply.
        self.baud: int | None = None  # If set, bytes take as long as they would on a real line.

    def _answer(self, data: bytes) -> bytes:
        """Feeds the data to the boards, and returns their replies. With no data, it only lets time pass."""
        self._take_time(data)
        self._keep(data)
        now, reply = time.monotonic(), b""
        for board in self.boards:
            board.tick(now)
            reply += board.feed(data, now) if data and not self.silent else b""
        self._tell_changes()
        self._take_time(reply)
        if self.garbled:
            reply = self._rng.randbytes(len(reply) + bool(reply))
        return data * self.echo + (reply and self.stray + reply)

    def _take_time(self, data: bytes) -> None:
        if self.baud and data:
            time.sleep(len(data) * 10 / self.baud)


def is_free(path: Path) -> bool:
    """Whether an emulator may take this path: nothing is there, or only the link of an earlier one."""
    with suppress(OSError):
        return os.readlink(path).startswith(_OUR_TERMINALS)  # noqa: PTH115
    return not os.path.lexists(path)


class Wire(_ByteCarrier):
    """`path` is a link to the terminal, as udev's stable names are. Replugging gives it a new target."""

    def __init__(self, boards: Sequence[Emulator], path: Path) -> None:
        super().__init__(boards)
        self.path, self._target = path, ""

    @property
    def is_displaced(self) -> bool:
        """Whether another program has put something of its own at the path."""
        with suppress(OSError):
            return os.readlink(self.path) != self._target  # noqa: PTH115, since a Path would lose the mark
        return os.path.lexists(self.path)

    def plug(self) -> None:
        near, far = os.openpty()
        tty.setraw(far)
        os.set_blocking(near, False)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if is_free(self.path):
            self.path.unlink(missing_ok=True)
        self._target = _OUR_TERMINALS + Path(os.ttyname(far)).name
        self.path.symlink_to(self._target)
        self._start(lambda: self._serve(near, far))

    def unplug(self) -> None:
        if self._thread and not self.is_displaced:
            self.path.unlink(missing_ok=True)
        super().unplug()

    def _serve(self, near: int, far: int) -> None:
        poller = select.poll()
        poller.register(near, select.POLLIN)
        while self._thread:
            reply = self._answer(os.read(near, 4096) if poller.poll(TICK_S * 1e3) else b"")
            with suppress(BlockingIOError):
                os.write(near, reply)
        os.close(near)
        os.close(far)


class TcpWire(_ByteCarrier):
    """A server on loopback. It has its port from the start, so that a testbed can name it."""

    def __init__(self, boards: Sequence[Emulator]) -> None:
        super().__init__(boards)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._server.getsockname()[1]
        self._clients: list[socket.socket] = []
        self._lost: set[socket.socket] = set()

    def plug(self) -> None:
        if self._server.fileno() < 0:
            self._server = socket.create_server(("127.0.0.1", self.port))
        self._start(self._serve)

    def lose_connections(self) -> None:
        """The open connections go silent without closing, as behind a router that has restarted."""
        self._lost = set(self._clients)

    def _serve(self) -> None:
        while self._thread:
            self._answer(b"")
            for ready in select.select([self._server, *self._clients], [], [], TICK_S)[0]:
                if ready is self._server:
                    self._clients.append(self._server.accept()[0])
                elif not self._talk_to(ready):
                    self._clients.remove(ready)
                    ready.close()
        for each in (self._server, *self._clients):
            each.close()
        self._clients = []

    def _talk_to(self, client: socket.socket) -> bool:
        """Returns whether it is still there."""
        try:
            data = client.recv(4096)
            if client not in self._lost:
                client.sendall(self._answer(data))
        except OSError:
            return False
        return bool(data)
