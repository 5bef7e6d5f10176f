"""How the room differs from the testbed file as a whole, and the prior that this gives each sensor.

It is a hierarchical normal model, whose hyperparameters are the shared settings.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from chargectl.model.arrays import Complexes, Floats, Ints
from chargectl.model.learning.links import MICROWATT, Links

_MOST_CHARGERS = 256  # With more, chargers get no settings of their own, since those would be slow to fit.
_COMMON_GAIN_VARIANCE = 0.5**2  # about 4 dB, for all chargers together
UNPLACED_GAIN_VARIANCE = 0.8**2  # a link with no geometry adds this, as distances differ by about twofold
# The next three serve `Prior.by_rank`, which orders the links of a sensor that has no position by strength.
_RANKED_VARIANCE = 0.35  # a link's rank accounts for this much of UNPLACED_GAIN_VARIANCE
_NEAREST = 0.75  # a sensor is put near some charger, so its strongest link stands out by this much more
# The common gain is fitted with no ranks, so it comes out too high by this share of the strongest's lead.
_COMMON_TOO_HIGH = 0.55
ANY_PHASE_VARIANCE = np.pi**2 / 3  # that of a uniform phase


class Spreads(NamedTuple):
    """Variances. Gains are natural logarithms of amplitude, phases are radians, and positions metres."""

    link_gain: float
    link_phase: float
    sensor_gain: float
    position: float  # of each coordinate, of chargers and sensors alike
    charger_gain: float
    charger_phase: float
    reading: float  # as a multiple of what the file says
    harvest: float  # relative: what the model of the harvester gets wrong
    fading: float  # the share of the interference that is new in each observation
    timing: float  # seconds between when a reading or a switching happened and the time that we have for it


SENSOR_SPREADS, NOISE_SPREADS = slice(0, 4), slice(6, 10)
_COMMON = 2  # the first offsets are the gain of all links with a geometry, and that of all with none


@dataclass(frozen=True)
class SharedSettings:
    """`offsets` holds two common gains, then each charger's gain, phase and error of position."""

    coherent: bool
    spreads: Spreads
    offsets: Floats
    doubt: Floats  # the covariance of the offsets
    threshold: float = 1.0  # the harvesters' threshold, as a multiple of the file's

    @classmethod
    def first(cls, links: Links, coherent: bool, spreads: Spreads) -> Self:
        each = 2 + links.bearings.shape[2] if links.chargers <= _MOST_CHARGERS else 0
        variances = offset_variances(links, spreads, _COMMON + each * links.chargers)
        return cls(coherent, spreads, np.zeros(len(variances)), np.diag(variances))

    @property
    def has_chargers(self) -> bool:
        return len(self.offsets) > _COMMON

    def of_chargers(self, chargers: int) -> Floats:
        """N x (2 + D), as a view of the offsets; or zeros, where chargers have no settings."""
        return self.offsets[_COMMON:].reshape(chargers, -1) if self.has_chargers else np.zeros((chargers, 2))

    def phase_variance(self, links: Links) -> float:
        """How far a link's phase strays from the geometry, once its charger's phase is allowed for."""
        per_metre = float((links.bearings[:, 0] ** 2).sum(axis=1).max())
        return self.spreads.link_phase + 2 * per_metre * self.spreads.position

    def expected_gains(self, links: Links) -> Complexes:
        """M x N: the geometry, corrected by the gains and the chargers' phases."""
        gain, phase = self.of_chargers(links.chargers).T[:2]
        common = np.where(links.placed, *np.exp(self.offsets[:_COMMON]).astype(np.float32))
        return np.asarray(links.gains * np.exp(gain + 1j * phase).astype(np.complex64) * common)


def offset_kinds(links: Links, size: int) -> Ints:
    """For each offset, the number of its variance in `Spreads`, or -1 for the common gains."""
    names = ["charger_gain", "charger_phase", *["position"] * links.bearings.shape[2]]
    own = np.resize([Spreads._fields.index(name) for name in names], size - _COMMON)
    return np.concatenate([[-1] * _COMMON, own])


def offset_variances(links: Links, spreads: Spreads, size: int) -> Floats:
    return np.array([*spreads, _COMMON_GAIN_VARIANCE])[offset_kinds(links, size)]


class Prior:
    """A normal distribution for the P parameters of each of m sensors."""

    def __init__(self, links: Links, offsets: int, drain_w: Floats, drain_sd_w: Floats) -> None:
        sensors, count = links.near.shape
        gains, phases, size = np.arange(count), np.arange(count, 2 * count), 2 * count + 1
        each = (offsets - _COMMON) // links.chargers
        unplaced = ~links.fitted(links.placed)
        self._drain, self._unplaced = drain_w / MICROWATT, unplaced

        # Only E of the offsets bear on any one sensor: `columns` says which, and `effects` how.
        own = (_COMMON + each * links.near[..., None] + np.arange(each)).reshape(sensors, -1)
        self.columns = np.hstack([np.tile(np.arange(_COMMON), (sensors, 1)), own])
        self.effects = np.zeros((sensors, size, self.columns.shape[1]))
        self.effects[:, gains, 0], self.effects[:, gains, 1] = ~unplaced, unplaced
        if each:
            first = _COMMON + each * gains
            self.effects[:, gains, first], self.effects[:, phases, first + 1] = 1, ~unplaced
            for axis in range(each - 2):
                self.effects[:, phases, first + 2 + axis] = links.bearings[..., axis]

        self.shapes = np.zeros((4, sensors, size, size))  # the covariance for a unit of each SENSOR_SPREADS
        self.shapes[0][:, gains, gains] = 1
        self.shapes[1][:, phases, phases] = ~unplaced
        self.shapes[2][:, :count, :count] = 1
        self.shapes[3][:, count:-1, count:-1] = links.bearings @ links.bearings.swapaxes(1, 2)
        drain_variance = (drain_sd_w / MICROWATT) ** 2
        fixed = np.c_[unplaced * UNPLACED_GAIN_VARIANCE, unplaced * ANY_PHASE_VARIANCE, drain_variance]
        self._fixed = fixed[..., None] * np.eye(size)

    def effect_of(self, offsets: Floats) -> Floats:
        return np.asarray((self.effects @ offsets[self.columns][..., None])[..., 0])

    def bearing_on_each(self, matrix: Floats) -> Floats:
        """A matrix over all offsets, as m x E x E."""
        return matrix[self.columns[:, :, None], self.columns[:, None]]

    def mean(self, shared: SharedSettings) -> Floats:
        mean = self.effect_of(shared.offsets)
        mean[:, -1] = self._drain
        return mean

    def covariance(self, shared: SharedSettings) -> Floats:
        """The covariance if the offsets are taken as exact."""
        return np.asarray(self._fixed + np.tensordot(shared.spreads[SENSOR_SPREADS], self.shapes, 1))

    def whole_covariance(self, shared: SharedSettings) -> Floats:
        """The covariance with the doubt about the offsets, less what `by_rank` accounts for."""
        doubt = self.effects @ self.bearing_on_each(shared.doubt) @ self.effects.swapaxes(1, 2)
        gains = np.arange(self._unplaced.shape[1])
        doubt[:, gains, gains] -= self._unplaced.all(axis=1, keepdims=True) * _RANKED_VARIANCE
        return np.asarray(self.covariance(shared) + doubt)

    def by_rank(self, parameters: Floats) -> Floats:
        """What to add to the mean, for m x K x P parameters, where links have no geometry.

        A normal prior would explain a gain by many middling links. But some charger is the nearest, and on a
        floor the r-th nearest is about √r times as far, so each link is expected to be as its rank says.
        """
        shift, count = np.zeros_like(parameters), self._unplaced.shape[1]
        if (lost := self._unplaced.all(axis=1)).any():
            profile = -np.log(np.arange(1, count + 1)) / 2 + _NEAREST * (np.arange(count) == 0)
            profile -= profile.mean()
            ranks = (-parameters[lost, :, :count]).argsort(axis=2).argsort(axis=2)
            shift[lost, :, :count] = profile[ranks] - _COMMON_TOO_HIGH * profile[0]
        return shift
