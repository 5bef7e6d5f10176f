"""The files that a daemon's settings came from, and whether they have been edited since."""

import hashlib
import stat
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Self

from chargectl.config.plugins import file_and_class
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import TableAccount
from chargectl.config.text import MAX_FILE_BYTES

Load = Callable[..., Testbed]  # it takes the keyword `on_table`
_PATIENCE_S = 0.05


class WatchedFiles:
    """A file counts by its content, so one that is only touched, or is put back, has not been edited."""

    def __init__(self, config: Path) -> None:
        """Make this before the file is loaded, so that an edit in between is not missed."""
        self.config = config
        self._digests: dict[Path, tuple[tuple[int, ...], str]] = {}
        self._loaded = {config: self._content(config)}
        self.edited: dict[Path, str] = {}  # as of the last `refresh`, each with a digest of what it holds now
        self._refreshing = threading.Lock()

    @classmethod
    def read(cls, config: Path, load: Load) -> tuple[Testbed, Self]:
        """Load the testbed, and watch every file that went into it."""
        files = cls(config)
        testbed = load(on_table=files._add_table)
        if named := file_and_class(testbed.control.planner):
            files._loaded[Path(named[0])] = files._content(Path(named[0]))
        return testbed, files

    def refresh(self) -> None:
        """Bring `edited` up to date. A hung disk holds up only one caller."""
        if self._refreshing.acquire(timeout=_PATIENCE_S):
            try:
                contents = {path: self._content(path) for path in self._loaded}
                self.edited = {path: now for path, now in contents.items() if now != self._loaded[path]}
            finally:
                self._refreshing.release()

    def _add_table(self, table: TableAccount) -> None:
        self._loaded[table.path] = self._content(table.path)

    def _content(self, path: Path) -> str:
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):  # a pipe can be read only once
                return "not a file"
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if path not in self._digests or self._digests[path][0] != stamp:
                with path.open("rb") as file:
                    self._digests[path] = stamp, hashlib.sha256(file.read(MAX_FILE_BYTES)).hexdigest()
        except OSError:
            return "unreadable"
        return self._digests[path][1]
