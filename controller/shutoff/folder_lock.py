"""One daemon for each state folder, unless Redis arbitrates between several."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chargectl.config.errors import InputError

_TRIES, _PAUSE_S = 5, 0.02  # We try again because `is_claimed` holds the lock for an instant.


def is_claimed(path: Path) -> bool:
    """Whether another process has locked this state folder or serial port."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except OSError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


@contextmanager
def claim(folder: Path, shared: bool = False) -> Iterator[None]:
    """The lock is on the folder itself, so it needs no space, and it ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be the state folder ({error.strerror}). "
            "Set [store] dir to one that you may write."
        ) from None
    try:
        for _ in range(_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                break
            time.sleep(_PAUSE_S)
        else:
            raise InputError(
                f"Another chargectl is already running on the state in {folder}. End it first. "
                "ctl status shows it."
            )
        yield
    finally:
        os.close(descriptor)
