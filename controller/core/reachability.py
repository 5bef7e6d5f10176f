"""Noticing that a sensor gains nothing, giving up on it, and trying again with back-off."""

from typing import NamedTuple

import numpy as np

from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.model.arrays import Bools, Floats

FIRST_PAUSE, LONGEST_PAUSE = 20, 5000  # periods
_LEAST_PROBES = 5  # before giving up: by then the two likeliest chargers were tried alone, and all together
_HOPELESS_PERIODS = 4  # in a row, for which the learner found no set that might reach the sensor
_MOST_PATIENCE = 4  # times the patience; with many chargers, some untried set is always left
_CLEAR_GAIN_SD = 6  # standard deviations of a reading; noise alone never adds up to this


class NoGain(NamedTuple):
    """Why a sensor was given up: it gained under `least_j` in that many periods."""

    least_j: float
    expected_j: float
    periods: int
    probes: int


class Reachability:
    """A strike is a period that was spent on a sensor since it last gained anything."""

    def __init__(self, sensors: int, patience: int, negligible: Floats) -> None:
        self._patience, self._negligible = patience, negligible
        self.mark = np.full(sensors, np.inf)  # the lowest reading since the last gain
        self.expected = np.zeros(sensors)
        self.strikes, self.probes, self.pause, self.retry_at = np.zeros((4, sensors), int)
        self.give_up_at = np.full(sensors, patience)
        self.unreachable = np.zeros(sensors, bool)
        self.evidence: dict[int, NoGain | Shortfall | str] = {}  # a text is the policy's own

    def note_readings(self, reading: Floats, satisfied: Bools, noise: Floats) -> None:
        gained = satisfied | (reading > self.mark + _CLEAR_GAIN_SD * noise)
        self.mark = np.where(gained, reading, np.fmin(self.mark, reading))
        self.reset(gained)

    def reset(self, sensors: Bools) -> None:
        for array in (self.expected, self.strikes, self.probes, self.pause, self.retry_at, self.unreachable):
            array[sensors] = 0
        self.give_up_at[sensors] = self._patience

    def paused(self, period: int) -> Bools:
        return np.asarray(self.retry_at > period)

    def starving(self) -> Bools:
        return np.asarray(self.strikes >= 2 * self._patience // 3)

    def note_period(self, period: int, asking: Bools, gain: Floats, noise: Floats, probing: bool) -> None:
        """For a period with something on. `gain` is what the model expects of it."""
        self.expected += gain * asking
        owed = (self.expected > 2 * _CLEAR_GAIN_SD * noise) & (gain > 0)
        for_nobody = not (gain > self._negligible)[asking].any()
        self.strikes += asking & (owed | for_nobody)
        if probing:  # the learner expected something of this set, so its doubt is not used up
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
        self.evidence[sensor] = evidence
        pause = min(2 * self.pause[sensor] or FIRST_PAUSE, LONGEST_PAUSE)
        self.wait(sensor, pause=pause, until=period + 1 + pause)

    def wait(self, sensor: int, *, pause: int, until: int) -> None:
        """It is unreachable, and gets a short try in the period `until`."""
        self.unreachable[sensor], self.pause[sensor], self.retry_at[sensor] = True, pause, until
        self.give_up_at[sensor] = self.strikes[sensor] + max(1, self._patience // 5)
