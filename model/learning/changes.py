"""A run rule, as on a control chart: one outlier is a bad reading, and a run of them is a changed room."""

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.likelihood import OUTLIER_SD, Sensing
from chargectl.model.learning.memory import Remembered

_RUN_LENGTH = 6
KEPT_AFTER_A_CHANGE = 4  # the newest observations, which are surely of the new room


def in_a_changed_room(seen: Remembered, residuals: Floats, gained: Bools, sensing: Sensing) -> Bools:
    """For each sensor, whether even its best fit misses its recent harvests."""
    drained = sensing.least_drain_w[:, None] * seen.elapsed
    spent = seen.gain < -drained - 2 * OUTLIER_SD * sensing.noise_j[:, None]
    outlier = (np.abs(residuals) > OUTLIER_SD) & ~spent
    newest = np.argsort(-seen.stamp * (gained | outlier), axis=1)[:, :_RUN_LENGTH]
    return np.asarray(np.take_along_axis(outlier, newest, 1).sum(axis=1) == _RUN_LENGTH)
