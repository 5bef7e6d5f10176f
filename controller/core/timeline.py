"""Which sets were really on, and when, for the recent past."""

import numpy as np

from chargectl.model.arrays import Bools, Drives, Floats
from chargectl.model.radio import Model

_KEPT = 48  # This many changes of the set are kept. A reading from before them is too old to learn from.


class Timeline:
    def __init__(self, chargers: int, sensors: int) -> None:
        self.starts = np.array([-np.inf])
        self.sets: Drives = np.zeros((1, chargers), bool)
        self.rates = np.zeros((1, sensors))  # watts stored, as the model expected at the time
        self.doubts = np.zeros((1, sensors))  # their standard deviations
        self.unknown_until = -np.inf  # the last time at which some relay's state was not known

    @property
    def known_since(self) -> float:
        """Nothing may be learned from a span that began before this."""
        return max(float(self.starts[0]), self.unknown_until)

    def note_unknown(self, until: float) -> None:
        self.unknown_until = max(self.unknown_until, until)

    def switch(self, at: float, on: Drives, model: Model, seconds: float) -> None:
        if not np.array_equal(on, self.sets[-1]):
            self.starts = np.append(self.starts, max(at, self.starts[-1]))[-_KEPT:]
            self.sets = np.vstack([self.sets, on])[-_KEPT:]
            self.rates, self.doubts = (np.vstack([a, a[-1]])[-_KEPT:] for a in (self.rates, self.doubts))
            self.revise(model, seconds)

    def revise(self, model: Model, seconds: float) -> None:
        """Take the present set's rates from this model."""
        energy, sd = model.forecast(self.sets[-1:]) if self.sets[-1].any() else (np.zeros(1), np.zeros(1))
        self.rates[-1], self.doubts[-1] = energy[0] / seconds, sd[0] / seconds

    def switched(self, since: Floats) -> Bools:
        """Whether the set has changed since each of these times."""
        return np.asarray(since < self.starts[-1])

    def any_on(self, since: Floats) -> Bools:
        """Whether anything has been on since each of these times."""
        return self.switched(since) | bool(self.sets[-1].any())

    def overlap(self, since: Floats, until: Floats, first: int = 0) -> Floats:
        """Segments x M: how long each segment, from the `first` on, lasted within each sensor's own span."""
        starts = self.starts[first:, None]
        ends = np.append(starts[1:], np.inf)[:, None]
        return np.asarray(np.maximum(np.minimum(ends, until) - np.maximum(starts, since), 0))

    def expected(self, since: Floats, until: Floats) -> tuple[Floats, Floats]:
        """The joules that each sensor should have harvested, and their standard deviation."""
        if (earliest := since.min()) >= self.starts[-1]:
            seconds = np.maximum(until - since, 0)
            return seconds * self.rates[-1], seconds * self.doubts[-1]
        first = max(int(self.starts.searchsorted(earliest)) - 1, 0)
        seconds = self.overlap(since, until, first)
        return (seconds * self.rates[first:]).sum(axis=0), (seconds * self.doubts[first:]).sum(axis=0)
