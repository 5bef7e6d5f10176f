"""Telling a changed room from an outlier: one surprise is a bad reading, and a run of them is not."""

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.likelihood import OUTLIER_SD, Sensing
from chargectl.model.learning.memory import Remembered

_RECENT = 6  # observations, which must all be outliers
SINCE_THE_CHANGE = 4  # observations, at the least


def in_a_changed_room(seen: Remembered, residuals: Floats, gained: Bools, sensing: Sensing) -> Bools:
    """For each sensor, whether even its best fit misses its recent harvests."""
    drained = sensing.least_drain_w[:, None] * seen.elapsed
    spent = seen.gain < -drained - 2 * OUTLIER_SD * sensing.noise_j[:, None]
    outlier = (np.abs(residuals) > OUTLIER_SD) & ~spent
    newest = np.argsort(-seen.stamp * (gained | outlier), axis=1)[:, :_RECENT]
    return np.asarray(np.take_along_axis(outlier, newest, 1).sum(axis=1) == _RECENT)
