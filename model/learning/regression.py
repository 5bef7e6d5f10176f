"""Gaussian-process regression of power on the set, for a batch of sensors at once."""

from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.memory import Memory
from chargectl.model.learning.posterior import Belief


class Hypothesis(NamedTuple):
    """How the room may differ from Eq. 2. Variances are relative to each term's size."""

    coherence: float
    cross: float
    own: float
    fading: float = 0.0  # cross terms that are drawn anew for each observation

    @property
    def adds(self) -> bool:
        return not self.coherence and not self.fading and self.cross < 0.01


HYPOTHESES = (
    Hypothesis(0.8, 0.1, 0.01),  # positions a little out; also the guess before any data
    Hypothesis(1.0, 0.0003, 0.0003),  # the equation holds
    Hypothesis(1.0, 0.013, 0.05),  # but for errors of gain
    Hypothesis(0.5, 0.3, 0.02),  # positions well out
    Hypothesis(0.0, 0.5, 0.06),  # interference, with unknown phases
    Hypothesis(0.0, 0.001, 0.06),  # powers add
    Hypothesis(0.0, 0.001, 0.06, 0.5),  # new phases at each switch
    Hypothesis(0.0, 0.5, 1.0),  # the geometry says little
    Hypothesis(0.0, 0.001, 1.0),  # and powers add
)

_JITTER_S = 0.015  # between when a relay or a reading is timed, and when it happened
_OUTLIER_SD = 4.0
_TAILS = 8  # degrees of freedom of the Student's t that scores a hypothesis


def misfit(whitened: Floats, axis: int) -> Floats:
    return np.asarray((_TAILS + 1) / 2 * np.log1p(whitened * whitened / _TAILS).sum(axis=axis))


class Regression:
    """The observations of m sensors, each as one linear equation in that sensor's pair terms.

    Powers are in units of each sensor's strongest charger, which keeps the matrices well scaled.
    """

    def __init__(
        self,
        memory: Memory,
        sensors: Ints,
        belief: Belief,
        harvesters: Harvesters,
        alive: Bools,
        drain_w: Floats,
    ) -> None:
        self.belief, self._harvesters = belief, harvesters
        self.unit = belief.scale.max(axis=1, keepdims=True)
        scale = belief.scale / self.unit
        sets = memory.unpack(sensors) & alive
        _, slots, segments, _ = sets.shape
        self.slots = slots
        self.used = memory.stamp[sensors, :slots] > 0
        self.doubt = memory.doubt[sensors, :slots] / self.unit**2
        self._filled = memory.filled[sensors, :slots]
        self._gain = memory.gain[sensors, :slots] + drain_w[:, None] * memory.elapsed[sensors, :slots]
        self._sets = sets.astype(np.float32)

        by_charger, rows = sets.transpose(0, 3, 1, 2), np.arange(len(sensors))[:, None]
        both = (by_charger[rows, belief.first] & by_charger[rows, belief.second]).transpose(0, 2, 3, 1)
        seconds = memory.seconds[sensors, :slots, :segments] * self.used[..., None]
        active, self._mixing = self._activity(seconds, both)
        self._active_s = np.maximum(active.sum(axis=2), 1e-9)
        self._mix = active / self._active_s[..., None]
        self.features: Floats = (self._mix[:, :, None].astype(np.float32) @ both.astype(np.float32))[
            :, :, 0
        ].astype(float)

        products = np.take_along_axis(scale, belief.first, 1) * np.take_along_axis(scale, belief.second, 1)
        is_own = belief.first == belief.second
        self._priors = 4 * products * ~is_own, products * is_own
        self._kernels = [
            (self.features * p[:, None]) @ self.features.transpose(0, 2, 1) for p in self._priors
        ]
        total, squares = self._dot(scale), self._dot(scale**2)
        self._cross = (self._mix * 2 * np.maximum(total**2 - squares, 0)).sum(axis=2)
        # What the pairs that were left out would explain is noise.
        self._left_out = [
            np.maximum(whole - (self.features @ prior[..., None])[..., 0], 0)
            for whole, prior in zip(
                (self._cross, (self._mix * squares).sum(axis=2)), self._priors, strict=True
            )
        ]

    def additive(self, powers: Floats) -> Floats:
        return np.asarray((self._mix * self._dot(powers / self.unit)).sum(axis=2))

    def coherent(self, gains: Complexes) -> Floats:
        return np.asarray((self._mix * np.abs(self._field(gains)) ** 2).sum(axis=2) / self.unit)

    def coherent_samples(self, gains: Complexes) -> Floats:
        """`coherent` for m x N x R gains, as m x slots x R."""
        count, slots, segments, chargers = self._sets.shape
        flat = self._sets.reshape(count, -1, chargers)
        power = (flat @ np.ascontiguousarray(gains.real)) ** 2 + (
            flat @ np.ascontiguousarray(gains.imag)
        ) ** 2
        mix = (self._mix / self.unit[..., None]).astype(np.float32)[:, :, None]
        return np.asarray((mix @ power.reshape(count, slots, segments, -1))[:, :, 0])

    def phase_slopes(self, gains: Complexes) -> Floats:
        """m x slots x N: how `coherent` changes with each charger's phase."""
        weighted = (self._mix * self._field(gains))[:, :, None]
        along = (weighted.real @ self._sets + 1j * (weighted.imag @ self._sets))[:, :, 0]
        return np.asarray(2 * (along * gains.conj()[:, None]).imag / self.unit[..., None])

    def measured(self, noise_j: Floats) -> tuple[Floats, Floats]:
        """Each observation as a mean power, and its variance. `noise_j` is that of one reading."""
        noise = np.sqrt(2) * noise_j[:, None]
        power, high = self._power(self._gain), self._power(np.maximum(self._gain, 0) + 2 * noise)
        variance = ((high - power) / 2) ** 2 + self._mixing + (0.003 * power) ** 2
        variance = variance + (_JITTER_S / self._active_s * power) ** 2
        # No gain says only that the power was below the threshold, and a filled sensor that it was above.
        nothing = self._gain < 2 * noise
        power = np.where(self._filled, 1.15 * power, np.where(nothing, 0.6 * high, power))
        variance = np.where(self._filled, (0.2 * power) ** 2, np.where(nothing, (0.28 * high) ** 2, variance))
        return power * self.used, np.where(self.used, variance + 1e-10, 1.0)

    def covariance(self, room: Floats, noise: Floats) -> Floats:
        """`room` is one hypothesis as an array, or one for each sensor."""
        _, cross, own, fading = np.atleast_2d(room).T[..., None]
        matrix: Floats = cross[..., None] * self._kernels[0] + own[..., None] * self._kernels[1]
        white = (
            noise + self.doubt + cross * self._left_out[0] + own * self._left_out[1] + fading * self._cross
        )
        np.einsum("mtt->mt", matrix)[:] += white
        return matrix

    def evidence(self, covariance: Floats, residuals: Floats) -> Floats:
        """The log likelihood of each of R residuals (R x m x slots), as R x m."""
        count, slots = len(residuals), self.slots
        # numpy has no batched triangular solve, but rows appended to a Cholesky come out whitened.
        joined = np.zeros((len(covariance), slots + count, slots + count))
        joined[:, :slots, :slots] = covariance
        joined[:, slots:, :slots] = residuals.transpose(1, 0, 2)
        joined[:, slots:, slots:] = 1e30 * np.eye(count)
        factor = np.linalg.cholesky(joined)
        spread = np.log(np.einsum("mtt->mt", factor)[:, :slots]).sum(axis=1)
        return np.asarray(-misfit(factor[:, slots:, :slots], axis=2).T - spread)

    def solve(self, rooms: Floats, noise: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """The pair weights and `Belief.explained`, in watts, with outliers set aside in `doubt`."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance(rooms, noise)))
        if (changed := self._doubt_outliers(whiten, residual)).any():
            whiten[changed] = np.linalg.inv(np.linalg.cholesky(self.covariance(rooms, noise)[changed]))
        prior = rooms[:, 1:2] * self._priors[0] + rooms[:, 2:3] * self._priors[1]
        explained = whiten @ (self.features * prior[:, None])
        weight = ((whiten @ residual[..., None]) * explained).sum(axis=1)
        return weight * self.unit, explained * self.unit[..., None]

    def _doubt_outliers(self, whiten: Floats, residual: Floats) -> Bools:
        """Judge each observation by all the others. Returns the sensors whose outliers changed."""
        precision = (whiten**2).sum(axis=1)
        error = (whiten * (whiten @ residual[..., None])).sum(axis=1) / precision
        surprise = error**2 / np.maximum(1 / precision - self.doubt, 1e-12) * self.used
        known = self.doubt > 0
        # One outlier makes its neighbours look wrong too, so add only the worst each time.
        worst = surprise >= (surprise * ~known).max(axis=1, keepdims=True)
        outlier = (surprise > _OUTLIER_SD**2) & (known | worst)
        self.doubt = outlier * error**2 * 4
        return np.asarray((outlier != known).any(axis=1))

    def _activity(self, seconds: Floats, both: Bools) -> tuple[Floats, Floats]:
        """Only the time spent above the threshold counts. Returns that, and the variance it adds."""
        if seconds.shape[2] == 1:
            return seconds, np.zeros(seconds.shape[:2])
        belief = self.belief
        power = np.abs(self._field(belief.field)) ** 2 + self._dot(belief.own)
        power += (both @ belief.weight[:, None, :, None])[..., 0]
        sd = np.maximum(belief.typical_sd[:, None, None], 1e-12)
        threshold = self._harvesters.threshold_w[:, None, None]
        chance = 1e-6 + 0.5 + 0.5 * np.tanh(0.85 * (power - threshold) / sd)
        likeliest = np.take_along_axis(chance, (chance * seconds).argmax(axis=2)[..., None], 2)
        chance = np.minimum(chance / likeliest, 1)
        # A sensor that gained nothing was below the threshold all the time.
        chance = np.where((self._gain <= 0)[..., None], 1.0, chance)
        active = seconds * chance
        total = np.maximum(active.sum(axis=2), 1e-9)
        unsure = (seconds**2 * chance * (1 - chance) * np.minimum(sd, threshold) ** 2).sum(axis=2)
        # A mistimed switch credits one set with what its neighbour gave.
        mistimed = (_JITTER_S**2 * (seconds > 0) * (np.maximum(power - threshold, 0) ** 2 + sd**2)).sum(
            axis=2
        )
        return active, (unsure + mistimed) / (total * self.unit) ** 2

    def _dot(self, per_charger: Floats) -> Floats:
        count, slots, segments, chargers = self._sets.shape
        flat = self._sets.reshape(count, -1, chargers) @ per_charger[..., None].astype(np.float32)
        return flat.reshape(count, slots, segments).astype(float)

    def _field(self, gains: Complexes) -> Complexes:
        return np.asarray(self._dot(gains.real) + 1j * self._dot(gains.imag))

    def _power(self, gain: Floats) -> Floats:
        return np.asarray(self._harvesters.input_w((gain / self._active_s).T).T / self.unit)
