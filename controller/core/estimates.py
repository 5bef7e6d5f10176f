"""Each sensor's energy: its last reading, carried forward, and whether it asks to be charged."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.messages import Knowledge
from chargectl.controller.core.timeline import Timeline
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats

_ROUNDING = 1e-9
# A sensor is taken for full only if it is very likely within twice the margin. Each of these is enough:
_SURE_READING_SD = 4  # one reading that is this many standard deviations inside that
_SURE_FORECAST_SD = 2  # a forecast that, less this many standard deviations,
_FORECAST_MARGINS = 1.5  # is within this many margins
# A full reading this far above its forecast may be a wild one. It was, if the next is this far from full.
_JUMP_SD = 6
_FALSE_ALARM_MARGINS = 5


class Estimates:
    def __init__(self, testbed: Testbed, timeline: Timeline) -> None:
        control, count = testbed.control, len(testbed.sensors)
        self._timeline, self._margin = timeline, control.full_margin
        self.capacity = build.capacities(testbed)
        self.stale_after_s = np.array([testbed.stale_after_s(sensor) for sensor in testbed.sensors])
        low = np.array([sensor.energy_at(sensor.low_v or 0) for sensor in testbed.sensors])
        asks_below = np.where(
            low > 0, low + self._margin * self.capacity, control.recharge_below * self.capacity
        )
        self.asks_below = np.minimum(asks_below, (1 - self._margin) * self.capacity)
        self.reading = np.full(count, np.nan)
        self.read_at = np.zeros(count)
        self.seen = np.zeros(count, bool)  # heard in this run; a restored reading does not count
        self.satisfied = np.zeros(count, bool)  # has been full, and has not drained since
        self.filled = np.zeros(count, bool)  # has been full in this run
        self.jumped = np.zeros(count, bool)  # became full against all expectation

    def fresh(self, now: float) -> Bools:
        return self.seen & (now - self.read_at <= self.stale_after_s)

    def short(self, now: float) -> Bools:
        """The sensors that are known to want energy."""
        return self.fresh(now) & ~self.satisfied

    def update(self, new: Bools, energy: Floats, at: Floats, knowledge: Knowledge) -> None:
        capacity, margin, noise = self.capacity, self._margin * self.capacity, knowledge.noise_j
        gain, sd = self._timeline.expected(self.read_at, at)
        expected, sd = self.reading + gain - knowledge.drain_w * (at - self.read_at), np.hypot(sd, noise)
        # Noise can lift one reading into the margin, so near its edge we want a second opinion.
        confirmed = (
            (
                energy
                >= np.minimum(capacity - 2 * margin + _SURE_READING_SD * noise, capacity * (1 - _ROUNDING))
            )
            | (self.reading >= capacity - margin)
            | (expected - _SURE_FORECAST_SD * sd >= capacity - _FORECAST_MARGINS * margin)
            | ~self.seen
        )
        full = new & confirmed & (energy >= (capacity - margin) * (1 - _ROUNDING))
        far_from_full = energy < capacity - _FALSE_ALARM_MARGINS * margin
        false_alarm = new & self.jumped & far_from_full & (energy >= self.asks_below)
        self.jumped[new] = (full & self.seen & ~self.satisfied & (energy > expected + _JUMP_SD * sd))[new]
        self.satisfied = (self.satisfied | full) & ~(new & (energy < self.asks_below)) & ~false_alarm
        self.filled = (self.filled | (new & self.satisfied)) & ~false_alarm
        self.reading, self.read_at = np.where(new, energy, self.reading), np.where(new, at, self.read_at)
        self.seen |= new

    def energy(self, at: float, knowledge: Knowledge, caution: float = 0.0) -> Floats:
        """NaN for a sensor with no reading. `caution` is how many standard deviations to hold back."""
        until = np.maximum(self.read_at, at)
        gain, sd = self._timeline.expected(self.read_at, until)
        change = np.maximum(gain - caution * sd, 0) - knowledge.drain_w * (until - self.read_at)
        return np.clip(self.reading + change * self.seen, 0, self.capacity)
