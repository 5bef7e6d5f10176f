"""Small files that outlast a power cut, and that stay usable by all who may write their folder."""

import os
import stat
import zlib
from contextlib import suppress
from pathlib import Path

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
        with suppress(OSError):
            path.chmod(parent.st_mode & mask)
            os.chown(path, parent.st_uid if os.geteuid() == 0 else -1, parent.st_gid, follow_symlinks=False)


def write_synced(path: Path, text: str = "") -> None:
    """Replace the file whole. An empty one needs no free block on the disk."""
    make_folder(path.parent)
    draft = path.with_name(f".{os.urandom(8).hex()}")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        share_like_parent(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


def sync(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
