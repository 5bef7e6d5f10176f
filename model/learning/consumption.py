"""What each sensor spends. A steady drain is fitted with the gains; this watches for bursts and changes.

Changes are found by Page's two-sided CUSUM, and bursts by the variance in a ledger that slowly forgets.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.memory import Memory

_FILE_ERROR = 0.7  # relative: how far a sensor's drain may be from the file's
# These two are shares of a reading's noise over one period. The first is the doubt about a drain that the
# file gives as 0. The second is added to the members' spread, which leaves out the noise that they share.
_LEAST_DOUBT, _SHARED_NOISE = 0.3, 0.15
_WANDER = 0.02  # relative; a change this small goes unnoticed
_KEPT = 0.995  # each span keeps this share of the ledger, which thus covers the last few hundred
_BURSTY = 4.0  # spending is bursty if its variance is this many times what noise explains
_SIGNIFICANT = 3.0  # standard deviations by which a drain that the file does not have must show
# With these, an alarm takes at least four spans in a row, since one alone is only a burst.
_CUSUM_CLIP, _CUSUM_SLACK, _CUSUM_ALARM = 3.0, 0.5, 9.0
_CUSUM_SUSPECT = 2.0
_UNCERTAIN = 0.7  # the weight of a span in which the gains might be what changed
# A sensor's noise is scaled, in steps of this size, until a quarter of its errors exceed the scaled noise
# plus the unscaled.
_SCALE_STEP = 0.15


class Consumption:
    def __init__(self, filed_w: Floats, noise_w: Floats) -> None:
        """`noise_w` is a reading's noise over one period."""
        self.filed_w, self._noise_w = filed_w, noise_w
        sensors = len(filed_w)
        self.falls_w = np.zeros(sensors)  # the fastest remembered fall, which bounds the drain from below
        # Over the spans whose harvest was known: their number, seconds, joules spent, and squared errors.
        self.ledger = np.zeros((4, sensors))
        self.drift = np.zeros((2, sensors))  # Page's cumulative sums, for a rise and for a drop
        self.usual_j = np.zeros(sensors)  # the error of a span
        self.drifting_for = np.zeros(sensors, int)  # observations
        self.noise_scale = np.ones(sensors)  # frequent bursts count as noise

    def prior_sd_w(self) -> Floats:
        """Wide enough for what this sensor, and many of the others, have been seen to lose."""
        common = np.quantile(np.maximum(self.falls_w - self.filed_w, 0), 0.75)
        seen = np.maximum(self.falls_w - self.filed_w, common)
        return np.asarray(
            np.sqrt((_FILE_ERROR * self.filed_w) ** 2 + (_LEAST_DOUBT * self._noise_w) ** 2 + seen**2)
        )

    def note_falls(self, sensors: Ints, memory: Memory, noise_j: Floats) -> None:
        elapsed = memory.elapsed[sensors] * (memory.stamp[sensors] > 0)
        fall = (-memory.gain[sensors] - _SIGNIFICANT * noise_j[:, None]) * (elapsed > 0)
        self.falls_w[sensors] = (fall / np.maximum(elapsed, 1e-9)).max(axis=1, initial=0)

    @property
    def rising(self) -> Bools:
        """Those whose drain may just have gone up."""
        return np.asarray(self.drift[0] >= _CUSUM_SUSPECT)

    def bursty(self, noise_j: Floats) -> Bools:
        return np.asarray(self.ledger[3] > _BURSTY * 2 * noise_j**2 * (self.ledger[0] + 1))

    def estimate(self, steady_w: Floats, steady_sd_w: Floats, noise_j: Floats) -> tuple[Floats, Floats]:
        """The mean drain and its standard deviation, given the fitted one."""
        _, seconds, joules, squares = self.ledger
        mean, sd = steady_w, np.hypot(steady_sd_w, _SHARED_NOISE * self._noise_w + _WANDER * steady_w)
        if (bursty := self.bursty(noise_j)).any():
            seconds = np.maximum(seconds, 1e-9)
            mean = np.where(bursty, joules / seconds, mean)
            sd = np.where(bursty, np.sqrt(squares) / seconds, sd)
        real = (self.filed_w > 0) | (mean > np.where(self.falls_w > 0, 2, _SIGNIFICANT) * sd)
        return np.maximum(mean, 0) * real, sd

    def note_spans(
        self,
        sensors: Ints,
        *,
        elapsed: Floats,
        spent: Floats,
        steady: Floats,
        mean_w: Floats,
        noise_j: Floats,
        known: Bools,
        certain: Bools,
    ) -> Bools:
        """Returns which of the sensors have changed their drain.

        The harvest was `known` from the model; where `certain`, no error in that could explain a surprise.
        """
        ledger, error = self.ledger[:, sensors], spent - mean_w * elapsed
        surprise = np.clip(error / np.maximum(self.usual_j[sensors], noise_j), -_CUSUM_CLIP, _CUSUM_CLIP)
        weight = np.maximum(certain, _UNCERTAIN * known)
        drift = np.maximum(
            self.drift[:, sensors] + weight * (np.array([surprise, -surprise]) - _CUSUM_SLACK), 0
        )
        changed: Bools = drift.max(axis=0) > _CUSUM_ALARM
        self.drifting_for[sensors] = (self.drifting_for[sensors] + 1) * drift.any(axis=0)
        self.drift[:, sensors] = drift * ~changed
        # A change must not make itself look usual, so that figure stands still while one is suspected.
        quiet = changed | (drift.max(axis=0) < _CUSUM_SUSPECT)
        self.usual_j[sensors[quiet]] = np.sqrt(ledger[3] / (ledger[0] + 1))[quiet]
        entry = np.array([np.ones(len(sensors)), elapsed, spent, error**2])
        self.ledger[:, sensors] = np.where(known, _KEPT * ledger + entry, ledger) * ~changed
        scale = self.noise_scale[sensors]
        large = np.abs(spent - steady) > noise_j * (scale + 1)
        self.noise_scale[sensors] = np.maximum(scale * np.exp(_SCALE_STEP * known * (large - 0.25)), 1)
        return changed
