"""What the learner assumes of each sensor's spending, so that it can tell harvests from net gains.

It estimates no consumption. The core's estimate comes with each observation, and is the prior of a fit.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.memory import Observations

FILE_ERROR = 0.7  # A sensor's drain may differ from the file's by this share of it.
_LEAST_DOUBT = 0.3  # No drain is known to better than this share of a reading's noise over one period.
_CHANGE_SD = 3  # An estimate that moves by this many standard deviations at once is of a new drain.
# A sensor that spends in bursts is treated as noisier. Its noise is scaled up or down by this much at a time,
# until a quarter of its errors exceed the scaled noise by more than the unscaled noise.
_SCALE_STEP = 0.15


class Spending:
    def __init__(self, filed_w: Floats, noise_w: Floats) -> None:
        """`noise_w` is a reading's noise over one period."""
        self._least_sd_w = _LEAST_DOUBT * noise_w
        self.mean_w, self.sd_w = filed_w.copy(), np.hypot(FILE_ERROR * filed_w, self._least_sd_w)
        self.noise_scale = np.ones(len(filed_w))  # frequent bursts count as noise

    def follow(self, new: Observations) -> Ints:
        """Take up the core's estimates. Returns the sensors whose drain has changed."""
        sensors = new.sensors
        changed = np.abs(new.drain_w - self.mean_w[sensors]) > _CHANGE_SD * self.sd_w[sensors]
        self.mean_w[sensors] = new.drain_w
        self.sd_w[sensors] = np.hypot(new.drain_doubt_w, self._least_sd_w[sensors])
        return np.asarray(sensors[changed])

    def note_errors(self, sensors: Ints, error_j: Floats, noise_j: Floats, harvest_known: Bools) -> None:
        """Where the harvest was known, an error in the gain is one in the spending."""
        scale = self.noise_scale[sensors]
        large = np.abs(error_j) > noise_j * (scale + 1)
        self.noise_scale[sensors] = np.maximum(
            scale * np.exp(_SCALE_STEP * harvest_known * (large - 0.25)), 1
        )
