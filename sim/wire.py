"""Emulated boards on a pseudo-terminal, with the faults of a real cable."""

import os
import random
import select
import threading
import time
import tty
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from chargectl.sim.emulators.emulator import Emulator

_TICK_S = 0.01


class Wire:
    """`path` is a link to the terminal, as udev's stable names are. Replugging gives it a new target."""

    def __init__(
        self, boards: Sequence[Emulator], path: Path, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.boards, self.path, self._on_change = boards, path, on_change
        self.silent = self.garbled = False
        self.echo = boards[0].board.echo
        self.baud: int | None = None  # to take as long as a real line would
        self.received = b""  # the last few kilobytes
        self._rng = random.Random(0)
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.plug()
        return self

    def __exit__(self, *error: object) -> None:
        self.unplug()

    def plug(self) -> None:
        near, far = os.openpty()
        tty.setraw(far)
        os.set_blocking(near, False)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.is_symlink():
            self.path.unlink()
        self.path.symlink_to(os.ttyname(far))
        self._thread = threading.Thread(target=self._serve, args=(near, far), name="wire", daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        """The relays keep their state, as those of a board with its own supply do."""
        thread, self._thread = self._thread, None
        if thread:
            self.path.unlink(missing_ok=True)
            thread.join()

    def _serve(self, near: int, far: int) -> None:
        poller = select.poll()
        poller.register(near, select.POLLIN)
        coils = [list(board.coils) for board in self.boards]
        while self._thread:
            data = os.read(near, 4096) if poller.poll(_TICK_S * 1e3) else b""
            self._take_time(data)
            self.received = (self.received + data)[-4096:]
            now, reply = time.monotonic(), b""
            for board in self.boards:
                board.tick(now)
                reply += board.feed(data, now) if data and not self.silent else b""
            if coils != (coils := [list(board.coils) for board in self.boards]):
                self._on_change()
            self._take_time(reply)
            if self.garbled:
                reply = self._rng.randbytes(len(reply) + bool(reply))
            with suppress(BlockingIOError):
                os.write(near, data * self.echo + reply)
        os.close(near)
        os.close(far)

    def _take_time(self, data: bytes) -> None:
        if self.baud and data:
            time.sleep(len(data) * 10 / self.baud)
