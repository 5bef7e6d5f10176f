"""Log lines for a terminal or journald. A reader that falls behind loses lines, and blocks nothing."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from chargectl.config.errors import printable
from chargectl.controller.daemon.worker import Worker

_MOST_WAITING = 1000
_PRIORITIES = {logging.ERROR: "<3>", logging.WARNING: "<4>"}


def _is_journal() -> bool:
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Lines(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.worker, self._journal = Worker("log"), _is_journal()

    def emit(self, record: logging.LogRecord) -> None:
        if self._journal:
            prefix = _PRIORITIES.get(record.levelno, "<6>")
        else:
            prefix = time.strftime("%Y-%m-%d %H:%M:%S ", time.localtime(record.created))
        if self.worker.backlog < _MOST_WAITING:
            line = prefix + printable(record.getMessage())
            self.worker.submit(lambda: print(line, file=sys.stderr, flush=True))


@contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    handler, root = _Lines(level), logging.getLogger()
    root.addHandler(handler)
    logging.getLogger("chargectl").setLevel(logging.INFO)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.worker.close(1)
