"""Noticing that a sensor gains nothing, giving up on it, and trying again with back-off."""

from typing import NamedTuple

import numpy as np

from chargectl.controller.core.back_off import PATIENCE_S, USUAL_PAUSE, next_pause
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.model.arrays import Bools, Floats

# After this many probes, the two likeliest chargers have been tried alone, and all together.
_LEAST_PROBES = 5
_HOPELESS_PERIODS = 4  # Giving up waits until the learner has had no promising set for this many periods.
# That wait ends at this many times the patience, since with many chargers some untried set is always left.
_MOST_PATIENCE = 4
_CLEAR_GAIN_SD = 6  # A reading's noise alone never adds up to this.


class NoGain(NamedTuple):
    """Why a sensor was given up: it gained under `least_j` in that many periods."""

    least_j: float
    expected_j: float
    periods: int
    probes: int


class Reachability:
    """A sensor is given up once it has `give_up_at` strikes, which start again from 0 when it gains.

    A strike is a period with something on, in which either the sensor should by now have shown a gain, or the
    set was expected to help no asking sensor.
    """

    def __init__(self, sensors: int, patience: int, negligible: Floats, period_s: float) -> None:
        self._patience, self._negligible, self._day = patience, negligible, PATIENCE_S / period_s
        self.gained_at = np.full(sensors, -np.inf)  # the period in which its link was last seen to work
        self.lives = np.full(sensors, np.inf)  # the periods until it is down
        self.mark = np.full(sensors, np.inf)  # the lowest reading since the last gain
        self.expected = np.zeros(sensors)
        self.strikes, self.probes, self.pause, self.retry_at = np.zeros((4, sensors), int)
        self.give_up_at = np.full(sensors, patience)
        self.unreachable = np.zeros(sensors, bool)
        self.evidence: dict[int, NoGain | Shortfall | str] = {}  # why each was given up

    def note_readings(self, period: int, reading: Floats, satisfied: Bools, noise: Floats) -> None:
        rose = reading > self.mark + _CLEAR_GAIN_SD * noise
        gained, self.gained_at[rose] = satisfied | rose, period
        self.mark = np.where(gained, reading, np.fmin(self.mark, reading))
        self.reset(gained)

    def reset(self, sensors: Bools) -> None:
        for array in (self.expected, self.strikes, self.probes, self.pause, self.retry_at, self.unreachable):
            array[sensors] = 0
        self.give_up_at[sensors] = self._patience

    def paused(self, period: int) -> Bools:
        return np.asarray(self.retry_at > period)

    def should_show_a_gain(self, noise: Floats) -> Bools:
        return np.asarray(self.expected > 2 * _CLEAR_GAIN_SD * noise)

    def starving(self) -> Bools:
        return np.asarray(self.strikes >= 2 * self._patience // 3)

    def note_period(self, period: int, asking: Bools, gain: Floats, noise: Floats, probing: bool) -> None:
        """Count a period with something on. `gain` is what the model expects each sensor to get."""
        self.expected += gain * asking
        owed = self.should_show_a_gain(noise) & (gain > 0)
        for_nobody = not (gain > self._negligible)[asking].any()
        self.strikes += asking & (owed | for_nobody)
        if probing:  # While the learner still expects something of its sets, giving up is put off.
            hopeful = asking & (gain > self._negligible) & ~self.unreachable
            later = np.minimum(self.strikes + _HOPELESS_PERIODS, _MOST_PATIENCE * self._patience)
            self.give_up_at = np.maximum(self.give_up_at, later * hopeful)
        tried = (
            (self.probes >= _LEAST_PROBES)
            | (self.strikes >= self.give_up_at + self._patience)
            | (not probing)
        )
        for sensor in np.flatnonzero(asking & tried & (self.strikes >= self.give_up_at)):
            evidence = NoGain(
                least_j=_CLEAR_GAIN_SD * noise[sensor],
                expected_j=self.expected[sensor],
                periods=int(self.strikes[sensor]),
                probes=int(self.probes[sensor]),
            )
            self.give_up(period, int(sensor), evidence)

    def give_up(self, period: int, sensor: int, evidence: NoGain | Shortfall | str) -> None:
        if not (
            isinstance(evidence, NoGain)
            and isinstance(self.evidence.get(sensor), Shortfall)
            and self.unreachable[sensor]
        ):
            self.evidence[sensor] = (
                evidence  # A retry in vain says less than the shortfall that it bears out.
            )
        out_of_patience = period - self.gained_at[sensor] - self._day
        pause = next_pause(self.pause[sensor] or (out_of_patience > 0) * USUAL_PAUSE // 2, out_of_patience)
        if out_of_patience <= 0 and 0 < self.lives[sensor] < 2 * pause:  # It is tried before it goes down.
            pause = int(self.lives[sensor] / 2)
        self.wait(sensor, pause=pause, until=period + 1 + pause)

    def wait(self, sensor: int, *, pause: int, until: int) -> None:
        """Mark the sensor as unreachable. It gets a short try from the period `until`."""
        self.unreachable[sensor], self.pause[sensor], self.retry_at[sensor] = True, pause, until
        self.give_up_at[sensor] = self.strikes[sensor] + max(1, self._patience // 5)
