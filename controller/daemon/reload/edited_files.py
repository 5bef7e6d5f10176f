"""The files that a daemon's settings came from, and whether they have been edited since."""

import hashlib
import stat
from pathlib import Path

from chargectl.config.plugins import file_and_class
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import TableAccount
from chargectl.config.text import MAX_FILE_BYTES


class WatchedFiles:
    """A file counts by its content, so one that is only touched, or is put back, has not been edited."""

    def __init__(self, config: Path) -> None:
        """Before the file is read, so that an edit in between is not missed."""
        self.config = config
        self._looked: dict[Path, tuple[tuple[int, ...], str]] = {}
        self._loaded = {config: self._content(config)}

    def add_table(self, table: TableAccount) -> None:
        table.warn()
        self._loaded[table.path] = self._content(table.path)

    def add_planner(self, testbed: Testbed) -> None:
        if named := file_and_class(testbed.control.planner):
            self._loaded[Path(named[0])] = self._content(Path(named[0]))

    def edits(self) -> dict[Path, str]:
        """The files that differ, each with a mark of what it holds now. This uses the disk."""
        now = {path: self._content(path) for path in self._loaded}
        return {path: content for path, content in now.items() if content != self._loaded[path]}

    def _content(self, path: Path) -> str:
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):  # a pipe can be read only once
                return "not a file"
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if path not in self._looked or self._looked[path][0] != stamp:
                with path.open("rb") as file:
                    self._looked[path] = stamp, hashlib.sha256(file.read(MAX_FILE_BYTES)).hexdigest()
        except OSError:
            return "unreadable"
        return self._looked[path][1]
