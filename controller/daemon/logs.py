"""Log lines for a terminal or journald. A reader that falls behind loses lines, and blocks nothing."""

import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler, QueueListener

from chargectl.config.errors import printable

_MOST_WAITING = 1000  # lines
_FLUSH_S = 1.0  # the longest wait at exit, since a reader that has stopped must not keep us running
_PRIORITIES = {logging.ERROR: "<3>", logging.WARNING: "<4>"}  # as in sd-daemon(3)
_INFO = "<6>"


def _is_journal() -> bool:
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Line(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._journal = _is_journal()

    def format(self, record: logging.LogRecord) -> str:
        if self._journal:
            prefix = _PRIORITIES.get(record.levelno, _INFO)
        else:
            prefix = time.strftime("%Y-%m-%d %H:%M:%S ", time.localtime(record.created))
        return prefix + printable(record.getMessage())


class _Bounded(QueueHandler):
    def __init__(self) -> None:
        self.lines: queue.Queue[logging.LogRecord] = queue.Queue()
        super().__init__(self.lines)

    def enqueue(self, record: logging.LogRecord) -> None:
        if self.lines.qsize() < _MOST_WAITING:
            super().enqueue(record)


class _Printer(QueueListener):
    """Prints by itself, since a blocked StreamHandler holds a lock for which logging waits at exit."""

    def handle(self, record: logging.LogRecord) -> None:
        with suppress(OSError, ValueError):  # the terminal may have hung up
            print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    handler, root = _Bounded(), logging.getLogger()
    handler.setLevel(level)
    handler.setFormatter(_Line())
    printer = _Printer(handler.lines)
    printer.start()
    root.addHandler(handler)
    logging.getLogger("chargectl").setLevel(logging.INFO)
    try:
        yield
    finally:
        root.removeHandler(handler)
        flushing = threading.Thread(target=printer.stop, daemon=True)
        flushing.start()
        flushing.join(_FLUSH_S)
