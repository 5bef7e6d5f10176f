"""The period's number and each sensor's last reading, as they are stored. They are keyed by id."""

from typing import Literal

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.storage.documents import Document


class SavedEstimates(Document):
    version: Literal[1]
    period: int
    sensors: dict[str, tuple[float, bool]]  # joules, and whether it counted as full


def save_estimates(core: Core) -> SavedEstimates:
    estimates = core.estimates
    rows = zip(core.testbed.sensor_ids, estimates.reading.tolist(), estimates.satisfied.tolist(), strict=True)
    sensors = {sensor: (joules, full) for sensor, joules, full in rows if not np.isnan(joules)}
    return SavedEstimates(version=1, period=core.period, sensors=sensors)


def restore_estimates(core: Core, saved: SavedEstimates, *, whole_round: bool) -> None:
    """A restored reading is never fresh. In a `whole_round`, a sensor that was full earlier asks too."""
    estimates, core.period = core.estimates, max(core.period, saved.period)
    for number, sensor in enumerate(core.testbed.sensor_ids):
        if sensor in saved.sensors and not estimates.seen[number]:
            estimates.reading[number], full = saved.sensors[sensor]
            estimates.satisfied[number] = full and not whole_round
