"""What each sensor uses: the harvest that it should have had, less what it gained.

A Kalman filter weighs each span by how well its harvest is known, so it needs no time with everything off.
"""

from typing import NamedTuple

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.spending import FILE_ERROR

# Room for this many of a sensor's largest bursts is kept above its floor, since one can follow another.
SURGES = 2
# The first standard deviation is the file's whole figure, plus this share of the usable store each period.
_FIRST_DOUBT = 0.05
_DRIFT = 0.02  # The consumption may drift by this share in each span.
_MEMORY = 60  # The estimate averages about this many spans at most, however noisy they are.
# A span lasts between these numbers of periods. It ends once the energy spent stands clear of the noise.
_SHORTEST_SPAN, _LONGEST_SPAN = 0.9, 200
_CLEAR = 6  # Spending is clear of the noise at this many standard deviations of a reading.
# An error of this many standard deviations is a surprise. A consumption that the file does not give must be
# as far from zero to be believed.
_SIGNIFICANT = 3
_CHANGED_AFTER = 3  # After this many surprises in a row, all the same way, the consumption has changed.
_NO_HARVEST = 0.4  # A harvest has failed if what is missing is within this share of the whole of it.
_HABIT = 8  # A sensor that has clearly spent in this many spans is taken to consume regularly.
_SURGE_FADES = 0.998  # This is applied at each span, so a burst is remembered for some hundreds of them.


class Measured(NamedTuple):
    mean_w: Floats
    sd_w: Floats
    bursty: Bools


class Consumption:
    def __init__(self, testbed: Testbed) -> None:
        given_w, self._period_s = build.drains(testbed), testbed.control.period_s
        self._usable_j, self.given = build.capacities(testbed) - build.floors(testbed), given_w > 0
        self.mean_w: Floats = given_w
        self.measure_afresh()

    def measure_afresh(self) -> None:
        """Keep only the mean, as a guess. What was taken for bursts and changes may have been noise."""
        given_w = self.mean_w = self.mean_w * self.given
        self.variance: Floats = (given_w + _FIRST_DOUBT * self._usable_j / self._period_s) ** 2
        self.scatter: Floats = np.zeros_like(given_w)  # the mean square of the surprises, in W²
        self.usual: Floats = np.zeros_like(given_w)  # the scatter before the present run of surprises
        self.surge_j: Floats = np.zeros_like(given_w)  # the largest recent burst
        self.surprises: Ints = np.zeros(len(given_w), int)  # in a row; negative for less than expected
        self.falls: Ints = np.zeros(len(given_w), int)  # spans in which it clearly spent
        # The open span: joules spent, seconds, the doubt of its harvest, and the variance of its readings.
        self.span: Floats = np.zeros((4, len(given_w)))
        self.harvest_j: Floats = np.zeros_like(given_w)  # what it should have had in that span
        self.unbroken: Bools = np.zeros(len(given_w), bool)  # no reading was left out since the span's last
        self.drain_w = self._significant()

    def resume(self, mean_w: Floats) -> None:
        """Start from an earlier run's figures. Sensors may have changed since."""
        self.given = self.given | (mean_w > 0)
        self.mean_w = mean_w
        self.refresh()

    @property
    def habitual(self) -> Bools:
        """Those known to consume regularly. A few drops may only be a store that was emptied by hand."""
        return self.given | (self.falls >= _HABIT)

    @property
    def unmeasured(self) -> Bools:
        return np.asarray(self.falls < _CHANGED_AFTER)

    @property
    def measured(self) -> Measured:
        sd_w = np.hypot(np.sqrt(self.variance), self.mean_w - self.drain_w)
        return Measured(self.drain_w, sd_w, bursty=(self.surge_j > 0) & (self.drain_w > 0))

    @property
    def doubt_w(self) -> Floats:
        """How far the spending in a usual span may be from `drain_w`, which leaves out an unsure mean."""
        spread_w = np.minimum(np.sqrt(self.variance + self.scatter), FILE_ERROR * self.mean_w)
        return np.asarray(np.hypot(spread_w, self.mean_w - self.drain_w))

    def refresh(self) -> None:
        self.drain_w = self._significant()

    def note(
        self,
        *,
        heard: Bools,
        telling: Bools,
        spent_j: Floats,
        harvest_j: Floats,
        seconds: Floats,
        doubt_j: Floats,
        noise_j: Floats,
        emptied: Bools,
    ) -> None:
        """Take in what happened between each heard sensor's last two readings, where that is `telling`."""
        self.span += np.where(telling, [spent_j, seconds, doubt_j, 2 * noise_j**2 * ~self.unbroken], 0)
        self.harvest_j += np.where(telling, harvest_j, 0)
        self.unbroken = telling | (self.unbroken & ~heard)
        spent_j, seconds = self.span[:2]
        clear = np.maximum(np.abs(spent_j), self.mean_w * seconds) > _CLEAR * noise_j
        ended = seconds >= np.where(clear, _SHORTEST_SPAN, _LONGEST_SPAN) * self._period_s
        if ended.any():
            self.falls += ended & (spent_j > _CLEAR * noise_j)
            self._learn(ended & ~self._harvest_failed(noise_j), emptied)
            self.span[:, ended], self.harvest_j[ended], self.unbroken[ended] = 0, 0, False

    def _harvest_failed(self, noise_j: Floats) -> Bools:
        """Whether the store fell just as it does with nothing on, as in an outage or behind a person."""
        excess_j = self.span[0] - self.mean_w * self.span[1]
        as_if_off = np.abs(excess_j - self.harvest_j) < _NO_HARVEST * self.harvest_j
        return np.asarray(as_if_off & (self.harvest_j > _SIGNIFICANT * noise_j) & (self.drain_w > 0))

    def _learn(self, ended: Bools, emptied: Bools) -> None:
        spent_j, seconds, doubt_j, noise = self.span
        seconds = np.where(ended, seconds, 1)
        error_w, unsure = spent_j / seconds - self.mean_w, (doubt_j**2 + noise) / seconds**2
        variance = (
            self.variance + (_DRIFT * self.mean_w) ** 2 + (noise / seconds**2 + self.scatter) / _MEMORY**2
        )

        # A run of surprises is judged by the scatter before it, or a change would make itself look usual.
        same_way = error_w * self.surprises > 0
        usual = np.where(same_way, self.usual, self.scatter)
        way = np.sign(error_w) * (error_w**2 > _SIGNIFICANT**2 * (variance + unsure + usual + 1e-30))
        # A span whose harvest is too unsure to confirm a change does not deny it either.
        goes_on = same_way & ((way != 0) | (doubt_j**2 > noise))
        surprises = (self.surprises * goes_on + way).astype(int)
        changed = np.abs(surprises) >= _CHANGED_AFTER
        changed |= emptied & (way > 0)  # an empty store cannot show a second surprise
        unexplained = np.maximum(error_w**2 - unsure - variance, 0)
        scatter = np.where(changed, 0, self.scatter + (unexplained - self.scatter) / _MEMORY)
        surge_j = (error_w - _SIGNIFICANT * np.sqrt(unsure + variance)) * seconds
        surge_j = np.where(changed, 0, np.maximum(_SURGE_FADES * self.surge_j, surge_j))

        variance = np.where(changed, error_w**2, variance)
        weight = variance / (variance + unsure + scatter + 1e-30) * ended
        self.mean_w = np.maximum(self.mean_w + weight * error_w, 0)
        self.variance = np.where(ended, variance * (1 - weight), self.variance)
        self.surprises = np.where(ended, surprises * ~changed, self.surprises)
        self.scatter = np.where(ended, scatter, self.scatter)
        self.usual = np.where(ended, usual, self.usual)
        self.surge_j = np.where(ended, surge_j, self.surge_j)
        self.refresh()

    def _significant(self) -> Floats:
        """Noise or a wild reading must not pass for consumption, on a bench that has none."""
        sure = self.mean_w**2 > _SIGNIFICANT**2 * self.variance
        return np.asarray(self.mean_w * (self.given | (~self.unmeasured & (sure | (self.surge_j > 0)))))
