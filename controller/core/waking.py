"""Blind charging for sensors that are too empty to speak: in bounded bursts, ever further apart."""

import numpy as np

from chargectl.controller.core.progress import FIRST_PAUSE, LONGEST_PAUSE
from chargectl.model.arrays import Floats


class Waking:
    STATE = ("used", "bursts", "next_at", "given")

    def __init__(self, sensors: int, periods: int) -> None:
        self.periods = periods
        self.used = self.bursts = self.next_at = 0
        self.given = np.zeros(sensors)  # what the model expects this burst to have given

    def allowed(self, period: int) -> bool:
        return self.periods > 0 and period >= self.next_at

    def note_period(self, period: int, gain: Floats) -> None:
        self.used += 1
        self.given = self.given + gain
        if self.used >= self.periods:
            pause = min(FIRST_PAUSE * 2 ** min(self.bursts, 20), LONGEST_PAUSE)
            self.next_at = period + 1 + max(pause, 4 * self.periods)
            self.used, self.bursts, self.given = 0, self.bursts + 1, np.zeros_like(gain)

    def note_success(self) -> None:
        """A silent sensor spoke and asks, so waking works and the others deserve a new burst."""
        self.used = self.bursts = self.next_at = 0
        self.given = np.zeros_like(self.given)
