"""What the testbed file says of each link, and which links of a sensor are fitted.

A sensor's *parameters* are P = 2L + 1 numbers: the log amplitude of each of L links and then their
phases, both relative to the geometry, and last its drain in µW.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Floats, Ints

Index = int | np.integer | slice
_ALL = slice(None)

MICROWATT = 1e-6

_FITTED_LINKS = 20  # a sensor's remembered observations could not settle more than its strongest so many
_FITTED_UNPLACED_LINKS = 48  # with no geometry, any link may be the strong one
_UNPLACED_POWER = 0.25  # a link with no geometry is first guessed to bring this share of the threshold
_LEAST_THRESHOLD_W = 1e-5


@dataclass(frozen=True)
class Links:
    """The first axis of every array is the sensor."""

    gains: Complexes  # M x N
    placed: Bools  # M x N: the gain is by the geometry, and not a guess
    near: Ints  # M x L: the chargers whose links are fitted, the strongest first
    bearings: Floats  # M x L x D: the radians that each gains for a metre that its charger moves

    @classmethod
    def of(cls, gains: Complexes, bearings: Floats, threshold_w: Floats) -> Self:
        """`gains` and `bearings` are N x M first, and NaN where a position is unknown."""
        placed = np.isfinite(gains.T)
        guess = np.sqrt(_UNPLACED_POWER * np.maximum(threshold_w, _LEAST_THRESHOLD_W))
        known = np.where(placed, gains.T, guess[:, None]).astype(np.complex64, order="C")
        count = _FITTED_LINKS if placed.all() else _FITTED_UNPLACED_LINKS
        near = np.argsort(-np.abs(known), axis=1, kind="stable")[:, :count].copy()
        # Equal phases would be a saddle, on which a fit stays.
        turns = 2 * np.pi * np.random.default_rng(0).random(len(gains))
        known *= np.where(placed, 1, np.exp(1j * turns).astype(np.complex64))
        return cls(known, placed, near, np.nan_to_num(bearings[near, np.arange(len(near))[:, None]]))

    @property
    def chargers(self) -> int:
        return int(self.gains.shape[1])

    @property
    def count(self) -> int:
        """L, the number of each sensor's links that are fitted."""
        return int(self.near.shape[1])

    def take(self, sensors: Ints) -> Self:
        return type(self)(*(array[sensors] for array in vars(self).values()))

    def strongest(self, count: int) -> Self:
        """The same, with only so many links fitted. With no geometry to tell which, none is dropped."""
        if not self.placed.all():
            return self
        return type(self)(self.gains, self.placed, self.near[:, :count], self.bearings[:, :count])

    def powers(self, *, sensor: Index = _ALL, charger: Index = _ALL) -> Floats:
        """The watts that the geometry predicts, and 0 where a position is unknown."""
        return np.asarray(np.abs(self.gains[sensor, charger]) ** 2 * self.placed[sensor, charger])

    def fitted(self, of_links: np.ndarray) -> np.ndarray:
        """An M x N array, cut down to M x L."""
        return np.take_along_axis(of_links, self.near, axis=1)


def factors(parameters: Floats) -> Complexes:
    """What the parameters multiply the geometry's gains by."""
    count = parameters.shape[-1] // 2
    size, phase = np.exp(parameters[..., :count]), parameters[..., count:-1]
    result = np.empty(size.shape, np.complex64)
    result.real, result.imag = size * np.cos(phase), size * np.sin(phase)
    return result
