"""The model `learned`: several rooms that all explain the observations, as samples of the posterior.

Predictions are Monte Carlo means over them. Where they differ, we do not know.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Drives, Floats, Ints, all_sets
from chargectl.model.harvest import Harvesters
from chargectl.model.radio import Coherent, PowerModel, power_once_retuned

_CELLS = 1 << 16  # so many numbers are worked on at once, which stay in the processor's cache
_ROUGH_MEMBERS = 4
_ROUNDING = 1.0001  # this keeps a ceiling above single precision's rounding


class Doubt(NamedTuple):
    """The standard deviation that is left where all rooms agree, since they share the observations' noise."""

    relative: float
    joules: Floats  # for each sensor


class Learned(PowerModel):
    """A set's energy is its mean over the rooms, which makes a doubtful set worth trying."""

    name = "learned"
    estimated = True

    def __init__(
        self, gains: Complexes, coherent: bool, doubt: Doubt, harvesters: Harvesters, seconds: float
    ) -> None:
        """`gains` is N x K rooms x M."""
        self.gains, self.coherent, self.doubt = gains, coherent, doubt
        self.harvesters, self.seconds, self.interferes = harvesters, seconds, coherent
        self.chargers, self.members, self.sensors = gains.shape
        self._mean = np.full(self.members, 1 / self.members, np.float32)  # quicker than numpy's own
        self._threshold = harvesters.threshold_w.astype(np.float32)

    def powers(self, sets: Drives) -> Floats:
        """Sets x K x M."""
        if sets.dtype.kind == "c" and self.coherent:
            field = sets.astype(np.complex64) @ self._waves
            return self._combined([field.real.copy(), field.imag.copy()])
        weights = (sets != 0).astype(np.float32)
        return self._combined([weights @ term for term in self._terms])

    def harvest_rates(self, sensors: Ints, sets: Drives) -> Floats:
        """Watts as m x S x K, where each of m sensors has its own S sets."""
        gains = self.gains[:, :, sensors].transpose(2, 0, 1)
        power = np.abs(sets @ gains) ** 2 if self.coherent else (sets != 0) @ np.abs(gains) ** 2
        return self.harvesters.take(sensors).output_w(power.T).T

    def power(self, sets: Bools) -> Floats:
        return np.asarray(self.powers(sets).mean(axis=1, dtype=float))

    def energy(self, sets: Bools) -> Floats:
        energy = np.empty((len(sets), self.sensors))
        step = max(16, _CELLS // max(1, self.members * self.sensors))
        for start in range(0, len(sets), step):
            energy[start : start + step] = self._expected(self.powers(sets[start : start + step]))
        return energy

    def forecast(self, sets: Bools) -> tuple[Floats, Floats]:
        energies = self.harvest(self.powers(sets))
        mean = self._mean @ energies
        variance = self._mean @ (energies - mean[:, None]) ** 2 * (self.members / (self.members - 1))
        variance += (self.doubt.relative * mean) ** 2 + np.minimum(self.doubt.joules, mean) ** 2
        return mean, np.sqrt(variance)

    def flipped_power(self, on: Bools, chargers: Ints) -> Floats:
        return np.asarray(self._flipped(on, chargers).mean(axis=1, dtype=float))

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        return self._expected(self._flipped(on, chargers))

    def retuned_power(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        return np.asarray(self._retuned(drive, chargers, to).mean(axis=1, dtype=float))

    def retuned(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        return self._expected(self._retuned(drive, chargers, to))

    def waves(self, sensor: int) -> Complexes:
        return self.gains[:, 0, sensor]

    def listing(self) -> tuple[Bools, Floats]:
        return self._listing

    def take(self, sensors: Ints) -> Self:
        gains, harvesters = self.gains.take(sensors, axis=2), self.harvesters.take(sensors)
        return type(self)(
            gains,
            self.coherent,
            self.doubt._replace(joules=self.doubt.joules[sensors]),
            harvesters,
            self.seconds,
        )

    def one_room(self, member: int) -> "Learned":
        gains = self.gains[:, [member % self.members]]
        return Learned(gains, self.coherent, self.doubt, self.harvesters, self.seconds)

    def amplified(self, gain_db: float) -> "Learned":
        return Learned(
            self.gains * 10 ** (gain_db / 20), self.coherent, self.doubt, self.harvesters, self.seconds
        )

    def rough(self) -> "Learned":
        gains = self.gains[:, :_ROUGH_MEMBERS]
        return Learned(gains, self.coherent, self.doubt, self.harvesters.single_precision(), self.seconds)

    def ceiling(self) -> Floats:
        sizes = np.abs(self.gains)
        most = sizes.sum(axis=0) ** 2 if self.coherent else (sizes**2).sum(axis=0)
        return np.asarray(self._expected(_ROUNDING * most[None])[0])

    def charger_rankings(self, sensor: int) -> Floats:
        gains = self.gains[:, :, sensor]
        alone = (np.abs(gains) ** 2).mean(axis=1)
        rooms = Coherent.from_gains(gains, self.harvesters, self.seconds)
        waves = [
            rooms.charger_rankings(member) for member in range(min(2, self.members) if self.coherent else 0)
        ]
        return np.vstack([*waves, alone])

    @cached_property
    def _listing(self) -> tuple[Bools, Floats]:
        sets = all_sets(self.chargers)
        return sets, self.energy(sets)

    @cached_property
    def _terms(self) -> list[Floats]:
        """What adds up over a set, each N x KM: the two parts of the gains, or else their powers."""
        parts = [self.gains.real, self.gains.imag] if self.coherent else [np.abs(self.gains) ** 2]
        return [np.ascontiguousarray(part).reshape(self.chargers, -1) for part in parts]

    @cached_property
    def _waves(self) -> Complexes:
        """N x KM."""
        return np.ascontiguousarray(self.gains, np.complex64).reshape(self.chargers, -1)

    def _retuned(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        """Only for rooms in which chargers interfere."""
        powers = power_once_retuned(self._waves, drive, chargers, to)
        return powers.reshape(len(chargers), self.members, self.sensors)

    def _flipped(self, on: Bools, chargers: Ints) -> Floats:
        weights, sums = on.astype(np.float32), [term[chargers] for term in self._terms]
        for flipped, term in zip(sums, self._terms, strict=True):
            flipped *= 1 - 2 * weights[chargers, None]
            flipped += weights @ term
        return self._combined(sums)

    def _combined(self, sums: list[Floats]) -> Floats:
        """Overwrites the sums."""
        power = sums[0]
        if self.coherent:
            power *= power
            power += np.square(sums[1], out=sums[1])
        return power.reshape(len(power), self.members, self.sensors)

    def _expected(self, powers: Floats) -> Floats:
        """The harvest of the mean excess over the threshold. Overwrites `powers`."""
        powers -= self._threshold
        np.maximum(powers, 0, out=powers)
        excess = self._mean @ powers
        return self.harvest(excess + self.harvesters.threshold_w) * (excess > 0)
