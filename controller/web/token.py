"""The token of a dashboard for which the testbed file names none. Only the bench's operators can read it."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from chargectl.controller.storage.files import make_folder, write_synced


def own_token(path: Path | None) -> str:
    """It is kept at `path`, so that a browser stays signed in through a restart."""
    token = secrets.token_hex(24)
    with suppress(OSError, ValueError):
        if path:
            make_folder(path.parent)
            folder = path.parent.stat()
            mask = 0o660 if folder.st_mode & stat.S_IWGRP else 0o600
            if path.exists() and not path.stat().st_mode & 0o777 & ~mask:
                is_trusted = path.stat().st_uid in (os.geteuid(), folder.st_uid)
                if is_trusted and len(kept := path.read_text("ascii").strip()) == len(token):
                    return kept
            write_synced(path, f"{token}\n", mask)
    return token
