"""Turns readings into the learner's observations: what was gained, under which sets, for how long."""

import numpy as np

from chargectl.controller.core.messages import Knowledge
from chargectl.controller.core.timeline import Timeline
from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.memory import SEGMENTS, Observations


class Observer:
    """A span stays open until it says something, so a large, slowly filling store works too."""

    def __init__(self, timeline: Timeline, capacity: Floats, threshold_rate: Floats) -> None:
        self._timeline, self._capacity = timeline, capacity
        self._threshold_rate = threshold_rate  # what a threshold's worth of RF would store, in watts
        self.start = np.full(len(capacity), np.nan)
        self.start_at = np.full(len(capacity), -np.inf)

    def close_spans(self, reading: Floats, read_at: Floats, knowledge: Knowledge) -> Observations:
        timeline, noise = self._timeline, np.sqrt(2) * knowledge.noise_j
        lost = np.isnan(self.start) | (self.start_at < timeline.known_since)
        self.start, self.start_at = (
            np.where(lost, reading, self.start),
            np.where(lost, read_at, self.start_at),
        )
        elapsed, gain = read_at - self.start_at, reading - self.start

        sets, which = np.unique(timeline.sets, axis=0, return_inverse=True)
        seconds = np.zeros((len(sets), len(gain)))
        np.add.at(seconds, which.ravel(), timeline.overlap(self.start_at, read_at))
        seconds[~sets.any(axis=1)] = 0
        charging = seconds.sum(axis=0)
        expected = timeline.expected(self.start_at, read_at)[0] - knowledge.drain_w * elapsed
        top = self._capacity - 2.5 * noise
        closes = (elapsed > 0) & (
            (np.maximum(np.abs(gain), np.abs(expected)) > 5 * noise)
            | (0.3 * self._threshold_rate * charging > 2 * noise)
            | ((seconds > 0).sum(axis=0) >= SEGMENTS - 1)
        )

        seconds = np.vstack([seconds, np.zeros((SEGMENTS, len(gain)))])
        sets = np.vstack([sets, np.zeros((SEGMENTS, sets.shape[1]), bool)])
        longest = np.argsort(-seconds, axis=0, kind="stable")[:SEGMENTS]
        kept = np.take_along_axis(seconds, longest, 0)
        # A full store hides what arrives, and an empty one what is spent.
        telling: Bools = np.where(charging > 0, self.start < top, reading > noise)
        sensors = np.flatnonzero(closes & telling & (kept.sum(axis=0) >= 0.97 * charging))
        self.start, self.start_at = (
            np.where(closes, reading, self.start),
            np.where(closes, read_at, self.start_at),
        )
        return Observations(
            sensors,
            sets[longest.T[sensors]],
            kept.T[sensors],
            elapsed[sensors],
            gain[sensors],
            (reading >= top)[sensors],
        )
