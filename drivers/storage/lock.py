"""One daemon for each state folder, unless Redis arbitrates between several."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from config.errors import InputError


@contextmanager
def claim(folder: Path, shared: bool = False) -> Iterator[None]:
    """The lock is on the folder itself, so it needs no space, and it ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be the state folder ({error.strerror}). Set [store] dir to one that you may write."
        ) from None
    try:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another chargectl is already running on the state in {folder}. End it first, or see it "
                "with: ctl status. For a standby, give both the same [store] redis_url."
            ) from None
        yield
    finally:
        os.close(descriptor)
