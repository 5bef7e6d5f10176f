"""The emergency stop, as files in the state folder. It needs no database, and no free block on the disk.

Each stop has a token of its own and a resume releases tokens, so copies on several hosts merge
without clocks, and a stop that a resume never saw survives it.
"""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from chargectl.config.errors import printable

_STOP, _RELEASED = "stop-", "released-"


class Stops:
    def __init__(self, folder: Path, shared: bool = False) -> None:
        """With `shared`, a released token is kept until Redis has heard of it."""
        self.folder, self._shared = folder, shared
        self.unsaved: dict[str, str] = {}  # stops that the folder would not take
        self.error: OSError | None = None

    def stop(self, by: str) -> None:
        when = time.strftime("%Y-%m-%d %H:%M:%S %Z")
        self.add({f"{int(time.time())}-{os.urandom(4).hex()}": f"{by} at {when}"})

    def add(self, stops: Mapping[str, str]) -> None:
        self.unsaved = self.unsaved | dict(stops)
        for token, reason in self.unsaved.items():
            path = self.folder / (_STOP + token)
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                path.touch()
            except OSError as error:
                self.error = error
                continue
            with suppress(OSError):
                path.write_text(reason, "utf-8")
            self._sync()
            self.unsaved = {other: text for other, text in self.unsaved.items() if other != token}

    def tokens(self) -> list[str]:
        return sorted({*self._named(_STOP), *self.unsaved})

    def reason(self, token: str) -> str:
        with suppress(OSError):
            return printable((self.folder / (_STOP + token)).read_text("utf-8", "replace"), 200) or "ctl stop"
        return self.unsaved.get(token, "ctl stop")

    def reasons(self) -> list[str]:
        return [self.reason(token) for token in self.tokens()]

    def release(self, tokens: list[str]) -> None:
        self.unsaved = {token: text for token, text in self.unsaved.items() if token not in tokens}
        for token in tokens:
            with suppress(FileNotFoundError, NotADirectoryError):
                (self.folder / (_STOP + token)).rename(self.folder / (_RELEASED + token))
        if not self._shared:
            self.forget(self.released())
        self._sync()

    def released(self) -> list[str]:
        return self._named(_RELEASED)

    def forget(self, released: list[str]) -> None:
        for token in released:
            (self.folder / (_RELEASED + token)).unlink(missing_ok=True)

    def _named(self, prefix: str) -> list[str]:
        try:
            return [
                path.name.removeprefix(prefix)
                for path in self.folder.iterdir()
                if path.name.startswith(prefix)
            ]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _sync(self) -> None:
        with suppress(OSError):
            descriptor = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
