"""How noisy the readings are, from the readings alone.

While the set stays the same, a store changes at a steady rate. So the middle one of three readings is off the
line through the other two only by noise, whatever the harvest and the consumption are.
"""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats

_KEPT, _FEWEST = 128, 12  # deviations, of all sensors together
# A quarter of a normal distribution lies within this many standard deviations. The median would take
# frequent bursts of consumption for noise.
_QUARTILE_SD = 0.3186
_CLEARLY = 2.5  # The file's figure stands unless the estimate is this many times as large.
_NEWS = 1.4  # An estimate is taken up once it differs from the present figure by this factor.


class ReadingNoise:
    def __init__(self, testbed: Testbed) -> None:
        self._capacity, self._least = build.capacities(testbed), testbed.control.reading_noise
        self.share = self._least  # the standard deviation, as a share of the capacity
        self.earlier: Floats = np.full((4, len(self._capacity)), np.nan)  # two readings, and their times
        self.deviations: Floats = np.full(_KEPT, np.nan)  # the newest last

    @property
    def sd_j(self) -> Floats:
        return self.share * self._capacity

    @property
    def is_raised(self) -> bool:
        return self.share > self._least

    def note(self, new: Bools, energy: Floats, at: Floats, steady_since: float) -> bool:
        """`steady_since` is when the set last changed. Returns whether the noise has turned out larger."""
        first, middle, first_at, middle_at = self.earlier
        telling = new & (first_at >= steady_since) & (first_at < middle_at) & (middle_at < at)
        telling &= (first != middle) | (middle != energy)  # A store that sits at a bound may show no noise.
        self.earlier = np.where(new, [middle, energy, middle_at, at], self.earlier)
        if not telling.any():
            return False
        later = (middle_at - first_at)[telling] / (at - first_at)[telling]
        off_line = middle[telling] - (1 - later) * first[telling] - later * energy[telling]
        shares = np.abs(off_line) / np.sqrt(1 + later**2 + (1 - later) ** 2) / self._capacity[telling]
        self.deviations = np.append(self.deviations, shares)[-_KEPT:]
        known, before = np.sort(self.deviations[~np.isnan(self.deviations)]), self.share
        estimate = max(known[len(known) // 4] / _QUARTILE_SD, self._least)
        is_clear = self.is_raised or estimate > _CLEARLY * before
        if len(known) >= _FEWEST and is_clear and not 1 / _NEWS < estimate / before < _NEWS:
            self.share = float(estimate)
        return self.share > before
