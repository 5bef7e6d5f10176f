"""The ration of blind charging for sensors that are too empty to speak: bursts, ever further apart."""

import numpy as np

from chargectl.controller.core.reachability import FIRST_PAUSE, LONGEST_PAUSE
from chargectl.model.arrays import Floats

# A pause is at least this many bursts long, so blind charging takes at most a fifth of the time.
_LEAST_PAUSE = 4
_MOST_DOUBLINGS = 20  # This is far past LONGEST_PAUSE, and only keeps the power of two small.


class WakeBursts:
    def __init__(self, sensors: int, length: int) -> None:
        self.length = length  # periods
        self.used = 0  # periods of the present burst
        self.fruitless = 0  # bursts since one woke a sensor
        self.next_period = 0
        self.given_j: Floats = np.zeros(sensors)  # what the model expects this burst to have given

    def due(self, period: int) -> bool:
        return self.length > 0 and period >= self.next_period

    def note_period(self, period: int, gain_j: Floats) -> None:
        self.used += 1
        self.given_j = self.given_j + gain_j
        if self.used >= self.length:
            self.end(period)

    def end(self, period: int) -> None:
        pause = min(FIRST_PAUSE * 2 ** min(self.fruitless, _MOST_DOUBLINGS), LONGEST_PAUSE)
        self.next_period = period + 1 + max(pause, _LEAST_PAUSE * self.length)
        self.used, self.fruitless, self.given_j = 0, self.fruitless + 1, np.zeros_like(self.given_j)

    def note_success(self) -> None:
        """A silent sensor spoke and asks, so waking works and the others deserve a new burst."""
        self.used = self.fruitless = self.next_period = 0
        self.given_j = np.zeros_like(self.given_j)
