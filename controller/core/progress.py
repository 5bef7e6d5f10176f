"""Noticing that a sensor gains nothing, giving up on it, and trying again with back-off."""

import numpy as np

from chargectl.model.arrays import Bools, Floats

FIRST_PAUSE, LONGEST_PAUSE = 20, 5000  # periods
_LEAST_PROBES = 3


class Progress:
    """A strike is a period that was spent on a sensor since it last gained anything."""

    STATE = ("mark", "expected", "strikes", "probes", "unreachable", "give_up_at", "pause", "retry_at")

    def __init__(self, sensors: int, patience: int, negligible: Floats) -> None:
        self._patience, self._negligible = patience, negligible
        self.mark = np.full(sensors, np.inf)  # the lowest reading since the last gain
        self.expected = np.zeros(sensors)
        self.strikes, self.probes, self.pause, self.retry_at = np.zeros((4, sensors), int)
        self.give_up_at = np.full(sensors, patience)
        self.unreachable = np.zeros(sensors, bool)
        self.evidence: dict[int, str] = {}

    def note_readings(self, reading: Floats, satisfied: Bools, noise: Floats) -> None:
        gained = satisfied | (reading > self.mark + 6 * noise)
        self.mark = np.where(gained, reading, np.fmin(self.mark, reading))
        self.reset(gained)

    def reset(self, sensors: Bools) -> None:
        for array in (self.expected, self.strikes, self.probes, self.pause, self.retry_at, self.unreachable):
            array[sensors] = 0
        self.give_up_at[sensors] = self._patience

    def paused(self, period: int) -> Bools:
        return np.asarray(self.retry_at > period)

    def starving(self) -> Bools:
        return np.asarray(self.strikes >= self._patience // 3)

    def note_period(self, period: int, asking: Bools, gain: Floats, noise: Floats, probing: bool) -> None:
        """For a period with something on. `gain` is what the model expects of it."""
        self.expected += gain * asking
        owed = (self.expected > 12 * noise) & (gain > 0)
        for_nobody = not (gain > self._negligible)[asking].any()
        self.strikes += asking & (owed | for_nobody)
        tried = (
            (self.probes >= _LEAST_PROBES)
            | (self.strikes >= self.give_up_at + self._patience)
            | (not probing)
        )
        for sensor in np.flatnonzero(asking & tried & (self.strikes >= self.give_up_at)):
            self.give_up(
                period,
                int(sensor),
                f"it gained under {6e3 * noise[sensor]:.2g} mJ in {self.strikes[sensor]} periods of trying "
                f"({self.probes[sensor]} with sets picked for it alone), where the model expected "
                f"{1e3 * self.expected[sensor]:.3g} mJ",
            )

    def give_up(self, period: int, sensor: int, evidence: str) -> None:
        self.unreachable[sensor], self.evidence[sensor] = True, evidence
        self.pause[sensor] = min(2 * self.pause[sensor] or FIRST_PAUSE, LONGEST_PAUSE)
        self.retry_at[sensor] = period + 1 + self.pause[sensor]
        self.give_up_at[sensor] = self.strikes[sensor] + max(1, self._patience // 5)
