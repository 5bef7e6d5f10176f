"""Turns readings into the learner's observations: what was gained, under which sets, for how long."""

import numpy as np

from chargectl.controller.core.estimates import CLIPPED_SD, Estimates
from chargectl.controller.core.timeline import Timeline
from chargectl.model.arrays import Drives, Floats
from chargectl.model.learning.memory import SEGMENTS, Observations

_CLEAR_SD = 5.0  # A span ends once the sensor has gained or lost this much, or should have.
# It also ends once this share of the harvest at the threshold would have shown above the noise, since gaining
# nothing is then evidence too.
_TELLING_HARVEST = 0.3
# An observation holds only the SEGMENTS longest sets, so they must cover this share of its charging time.
_SHARE_KEPT = 0.97


class Observer:
    """A span stays open until it says something, so a large, slowly filling store works too."""

    def __init__(self, timeline: Timeline, threshold_rate: Floats) -> None:
        self._timeline = timeline
        self._threshold_rate = threshold_rate  # the watts that RF at the threshold would store
        self.start = np.full(len(threshold_rate), np.nan)
        self.start_at = np.full(len(threshold_rate), -np.inf)

    def close_spans(self, estimates: Estimates, noise_j: Floats) -> Observations:
        reading, read_at = np.where(estimates.seen, estimates.reading, np.nan), estimates.read_at
        ceiling, consumption = estimates.ceiling, estimates.consumption
        timeline, noise, edge = self._timeline, np.sqrt(2) * noise_j, CLIPPED_SD * noise_j
        lost = np.isnan(self.start) | (self.start_at < timeline.known_since)
        start, start_at = np.where(lost, reading, self.start), np.where(lost, read_at, self.start_at)
        elapsed, gain = read_at - start_at, reading - start

        overlap = timeline.overlap(start_at, read_at)
        rows = np.flatnonzero(overlap.any(axis=1))
        overlap = overlap[rows]
        sets, seconds = _by_set(timeline.sets[rows], overlap)
        charging = seconds.sum(axis=0)
        changes = overlap * (timeline.rates[rows] - consumption.drain_w)
        expected = changes.sum(axis=0)
        closes = (elapsed > 0) & (
            (np.maximum(np.abs(gain), np.abs(expected)) > _CLEAR_SD * noise)
            | (_TELLING_HARVEST * self._threshold_rate * charging > 2 * noise)
            | ((seconds > 0).sum(axis=0) >= SEGMENTS - 1)
        )
        self.start, self.start_at = np.where(closes, reading, start), np.where(closes, read_at, start_at)

        # A full store hides what arrives and an empty one what is spent, even part of the way through.
        filled = (reading >= ceiling - edge) & (charging > 0)
        emptied = reading <= edge
        if len(rows) > 1:
            path = np.clip(start, 0, ceiling) + changes.cumsum(axis=0)
            on_the_way = overlap[::-1].cumsum(axis=0)[::-1] > overlap
            doubt = (overlap * timeline.doubts[rows]).cumsum(axis=0)
            filled |= (on_the_way & (path + doubt > ceiling + noise)).any(axis=0)
            emptied |= (on_the_way & (path < -noise)).any(axis=0)

        longest = np.argsort(-seconds, axis=0, kind="stable")[:SEGMENTS]
        kept = seconds[longest, np.arange(len(gain))]
        sensors = np.flatnonzero(closes & ~(filled & emptied) & (kept.sum(axis=0) >= _SHARE_KEPT * charging))
        return Observations(
            sensors=sensors,
            sets=sets[longest.T[sensors]] * (kept.T[sensors] > 0)[..., None],
            seconds=kept.T[sensors],
            elapsed=elapsed[sensors],
            gain=gain[sensors],
            expected=expected[sensors],
            headroom=(ceiling - edge - start)[sensors],
            drain_w=consumption.drain_w[sensors],
            drain_doubt_w=consumption.doubt_w[sensors],
            filled=filled[sensors],
            emptied=emptied[sensors],
        )


def _by_set(sets: Drives, overlap: Floats) -> tuple[Drives, Floats]:
    """Sum each set's seconds into the row where it first appears, leaving out idle time.

    SEGMENTS empty rows are added, so that there are always that many to choose from.
    """
    seconds = np.zeros((len(sets) + SEGMENTS, overlap.shape[1]))
    first: dict[bytes, int] = {}
    for row in np.flatnonzero(sets.any(axis=1)).tolist():
        seconds[first.setdefault(sets[row].tobytes(), row)] += overlap[row]
    return np.concatenate([sets, np.zeros((SEGMENTS, sets.shape[1]), bool)]), seconds
