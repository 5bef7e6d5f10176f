"""Compares new observations with the ensemble's predictions, to decide what to remember and when to refit.

These are gates on the prediction errors, like those on a tracking filter's innovations.
"""

from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.memory import Observations
from chargectl.model.learning.posterior import Learned

_MODEL_ERROR = 0.02  # a miss by less than this share of the harvest is no surprise
_CLEAR_SD = 3.0
_IMPOSSIBLE_SD = 8.0
_ALONE_SHARE = 0.4  # a span tests a charger if that was on alone for this share of the charging time
_SURPRISE_SD = 4.5  # a miss by this much calls for a refit at once
# After 50 periods with no miss of 4 standard deviations, only one period in six is learned from.
_CALM_SD, _CALM_AFTER, _STUDIED_WHEN_CALM = 4.0, 50, 6
_ROUTINE = 1 / 64  # even an observation that was expected calls for this share of a refit


class PredictionErrors:
    """Arrays have one row for each observation."""

    def __init__(self, new: Observations, model: Learned, drains_w: Floats, noise_j: Floats) -> None:
        """`drains_w` is M x K, and `noise_j` is that of each sensor's reading."""
        self.new, self.noise = new, np.sqrt(2) * noise_j[new.sensors]
        segments = max(1, int(new.seconds.any(axis=0).sum()))
        rates = model.harvest_rates(new.sensors, new.sets[:, :segments])
        self._harvests = rates * new.seconds[:, :segments, None]  # by segment and member
        harvests, drained = self._harvests.sum(axis=1), drains_w[new.sensors] * new.elapsed[:, None]
        drained[new.emptied] = (new.drain_w * new.elapsed)[new.emptied, None]  # as in the likelihood
        members = harvests.shape[1]
        self.harvest = harvests.sum(axis=1) / members
        self._harvest_sd = np.sqrt(((harvests - self.harvest[:, None]) ** 2).sum(axis=1) / members)
        self.drained = drained.sum(axis=1) / drained.shape[1]
        self.harvested = new.gain + self.drained
        self.error = self.harvested - self.harvest
        errors = new.gain[:, None] + drained[:, :members] - harvests
        errors *= np.where(errors < 0, ~new.filled[:, None], ~new.emptied[:, None])
        self._squares = errors * errors
        # No radio can take energy away.
        most_drained = np.maximum(drained.max(axis=1), new.drain_w * new.elapsed)
        self.fell = new.gain + most_drained < -_IMPOSSIBLE_SD * self.noise

    @property
    def news(self) -> Bools:
        """Which observations are worth remembering.

        A store that filled gives only a bound, and so does one that was empty with everything off. Such a
        bound is kept only if some member's prediction breaks it.
        """
        new = self.new
        broken = self._squares.max(axis=1) > (_CLEAR_SD * self.noise) ** 2
        return np.asarray(broken | ~(new.filled | (new.emptied & (new.seconds[:, 0] == 0))))

    @property
    def refit_need(self) -> Floats:
        """How urgently each observation calls for a refit of its sensor, where 1 means at once."""
        variance = self.noise**2 + (_MODEL_ERROR * self.harvest) ** 2
        squares = self._squares.sum(axis=1) / self._squares.shape[1] / variance
        return np.asarray(_ROUTINE + np.log2(1 + (squares / _SURPRISE_SD**2) ** 2))

    @property
    def harvest_known(self) -> Bools:
        """Whether the members agree on the harvest, and the store had room for it.

        The test for room must not depend on what was spent, or only spans with a burst would count.
        """
        new, sure = self.new, self._harvest_sd < self.noise + _MODEL_ERROR * self.harvest
        had_room = (self.harvest < self.noise) | (~new.filled & (self.harvest - self.drained < new.headroom))
        return np.asarray(sure & had_room & ~new.emptied)

    def solo_tests(self) -> list["SoloTest"]:
        new = self.new
        lasted = new.seconds > _ALONE_SHARE * new.seconds.sum(axis=1, keepdims=True)
        rows, segments = np.nonzero(lasted & (np.count_nonzero(new.sets, axis=2) == 1))
        if not len(rows):
            return []
        chargers = (new.sets[rows, segments] != 0).argmax(axis=1)
        others = (self._harvests[rows].sum(axis=1) - self._harvests[rows, segments]).max(axis=1)
        arrived = self.harvested[rows] > 2 * others + 2 * _CLEAR_SD * self.noise[rows]
        bar_w = 2 * _CLEAR_SD * self.noise[rows] / new.seconds[rows, segments]
        is_nothing = ~new.filled[rows] & (self.harvested[rows] < _CLEAR_SD * self.noise[rows])
        less_than_w = np.where(is_nothing, bar_w, np.inf)
        tests = []
        for charger in np.unique(chargers).tolist():
            own = chargers == charger
            tests.append(SoloTest(charger, new.sensors[rows[own]], arrived[own], less_than_w[own]))
        return tests


class SoloTest(NamedTuple):
    """What some sensors saw of one charger alone."""

    charger: int
    sensors: Ints
    arrived: Bools
    less_than_w: Floats  # where a sensor saw nothing, the harvest that it would surely have seen


class WildReadings:
    """One wild reading spoils two spans: a fall that cannot be, and beside it a rise of about as much."""

    def __init__(self, sensors: int) -> None:
        self.last = np.zeros((3, sensors))  # the gain, the error and the fall of each sensor's last span

    def undone(self, seen: PredictionErrors) -> tuple[Bools, Floats]:
        """Which observations undo the one before, and what that one gained."""
        sensors, fall = seen.new.sensors, -seen.harvested * seen.fell
        last_gain, last_error, last_fall = self.last[:, sensors]
        rise = np.where(seen.fell, last_error, seen.error)
        either = np.where(seen.fell, fall, last_fall)
        undone = (either > 0) & (rise > either / 2)
        self.last[:, sensors] = np.array([seen.new.gain, seen.error, fall]) * ~undone
        return undone, last_gain


class Subsampler:
    """Once predictions have held for long, most periods are only checked for a surprise."""

    def __init__(self) -> None:
        self.calm = 0  # periods with observations since the last surprise

    def wants(self, new: Observations, noise_j: Floats) -> bool:
        error = new.gain - new.expected
        error *= np.where(error < 0, ~new.filled, ~new.emptied)
        allowed = _CALM_SD * (np.sqrt(2) * noise_j[new.sensors] + _MODEL_ERROR * np.abs(new.gain))
        self.calm = 0 if (np.abs(error) > allowed).any() else self.calm + 1
        return self.calm < _CALM_AFTER or self.calm % _STUDIED_WHEN_CALM == 0
