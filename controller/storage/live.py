"""What the last run left, for commands that only look at it."""

import os
from pathlib import Path

from chargectl.config.schema import Testbed


def read_live(testbed: Testbed, folder: Path, key: str) -> bytes | None:
    """From Redis, or else the record. Nothing heavy is imported where no daemon has run."""
    store = testbed.store
    if store.redis_url:
        from chargectl.controller.storage.shared import Shared

        shared = Shared.at(store.redis_url, testbed.name, store.password_file, store.password_env)
        if blob := shared.live(key):
            return blob
    if not os.path.lexists(folder):
        return None
    from chargectl.controller.storage.record import RecordReader

    return RecordReader(folder).live(key)
