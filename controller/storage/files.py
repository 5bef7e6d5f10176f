"""Files that are replaced whole, outlast a power cut, and stay usable by whoever could use them."""

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from chargectl.config.folders import BESIDE


def checksum(text: str) -> str:
    """For a file's name."""
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        share_like_parent(path, 0o2777)
        if path.name == BESIDE:
            with suppress(OSError):
                write_synced(path / ".gitignore", "*\n")
        sync(path.parent)


def share_like_parent(path: Path, mask: int = 0o666) -> None:
    """Without this, whatever sudo or a colleague makes would shut the bench's own user out."""
    parent = path.parent.stat()
    if not parent.st_mode & stat.S_ISVTX:  # A folder such as /tmp is not meant to be shared.
        _give(path, parent, mask)


@contextmanager
def replacing(path: Path, mask: int | None = None) -> Iterator[TextIO]:
    """A file that takes the place of any old one only once it is whole and synced. A link stays a link.

    With `mask`, it is shared like its folder, as far as that allows. Otherwise it is like the old one.
    """
    if path.exists() and not path.is_file():  # a device or a pipe
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    path = path.resolve() if mask is None else path
    old, draft = path.stat() if path.exists() else None, path.with_name(f".{os.urandom(8).hex()}")
    try:
        draft.touch(0o600 if old or mask else 0o666, exist_ok=False)
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mask:
            share_like_parent(draft, mask)
        elif old:
            _give(draft, old, 0o7777)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


def write_synced(path: Path, text: str = "", mask: int = 0o666) -> None:
    """An empty file needs no free block on the disk."""
    make_folder(path.parent)
    with replacing(path, mask) as file:
        file.write(text)


def _give(path: Path, like: os.stat_result, mask: int) -> None:
    with suppress(OSError):
        path.chmod(like.st_mode & mask)
        os.chown(path, like.st_uid if os.geteuid() == 0 else -1, like.st_gid, follow_symlinks=False)


def sync(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
