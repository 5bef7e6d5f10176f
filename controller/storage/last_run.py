"""What the last run left, for commands that only look at it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from chargectl.config.schema import Testbed

if TYPE_CHECKING:
    from chargectl.controller.policy.learning import Learning
    from chargectl.controller.storage.estimates import SavedEstimates


def read_live(testbed: Testbed, folder: Path, key: str) -> bytes | None:
    """A stored value from Redis, or else from the record. Nothing heavy is imported if there is neither."""
    store = testbed.store
    if store.redis_url:
        from chargectl.controller.storage.redis_state import RedisState

        redis = RedisState.at(store.redis_url, testbed.name, store.password_file, store.password_env)
        if blob := redis.live(key):
            return blob
    if not os.path.lexists(folder):
        return None
    from chargectl.controller.storage.record_reader import RecordReader

    return RecordReader(folder).live(key)


def as_measured(testbed: Testbed, folder: Path) -> Testbed:
    """The testbed with each sensor's consumption as the last run measured it."""
    if (saved := last_estimates(testbed, folder)) is None:
        return testbed
    from chargectl.controller.storage.estimates import measured_consumption

    sensors = [
        sensor.model_copy(update={"consumption_uw": mean_w * 1e6})
        for sensor, mean_w in zip(
            testbed.sensors, measured_consumption(testbed, saved).mean_w.tolist(), strict=True
        )
    ]
    return testbed.model_copy(update={"sensors": sensors})


def last_estimates(testbed: Testbed, folder: Path) -> "SavedEstimates | None":
    if not (blob := read_live(testbed, folder, "estimates")):
        return None
    from chargectl.controller.storage.estimates import SavedEstimates

    return SavedEstimates.unpack(blob)


def learned_so_far(testbed: Testbed, folder: Path) -> "Learning | None":
    """None if no run has stored a learned model. Raises DamagedBlob if it cannot be used."""
    if not (blob := read_live(testbed, folder, "learned")):
        return None
    from chargectl.controller.policy.learning import Learning
    from chargectl.controller.storage.learned import load_learned

    load_learned(learning := Learning(testbed), blob)
    return learning
