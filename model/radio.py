"""What each set of chargers gives each sensor in one period: Eq. 2, added powers, or a table."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Drives, Floats, Ints, all_sets
from chargectl.model.harvest import Harvesters

_MANY_CHARGERS = 256  # beyond this, work that grows with their square is avoided
_FEW_ON_SHARE = 0.2  # with fewer chargers on, picking out their rows is quicker than multiplying by all
_UNMEASURED_RELATIVE_SD = 0.5  # how far a real room's energy may be from a model that has not learned it
# Each sensor is offered several good sets, since the limits may forbid the very best.
_BEST_SETS_OF_A_TABLE = 16
_SPACED_RANKINGS = 12


def retunings(drive: Drives, chargers: Ints, to: Complexes) -> Complexes:
    """One copy of the drive for each of these chargers, in which it has its entry of `to`."""
    return np.where(np.arange(len(drive)) == chargers[:, None], to[:, None], drive)


class Model(ABC):
    """Energies are in joules a period, before any cap. A model never changes once it is made."""

    name: str
    estimated = False
    interferes = False  # whether phases matter
    chargers: int
    sensors: int

    @abstractmethod
    def energy(self, sets: Drives) -> Floats:
        """K x M, for K x N sets."""

    @abstractmethod
    def take(self, sensors: Ints) -> Self:
        """The same model for only these sensors."""

    @abstractmethod
    def ceiling(self) -> Floats:
        """For each sensor, an energy that no set exceeds."""

    @abstractmethod
    def charger_rankings(self, sensor: int) -> Floats:
        """Rows of N scores. The positive scores of some row are a set that suits the sensor best."""

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        """The energy of the set with each of these chargers, in turn, switched the other way."""
        sets = np.tile(on, (len(chargers), 1))
        sets[np.arange(len(chargers)), chargers] ^= True
        return self.energy(sets)

    def retuned(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        """The energy of the drive with each of these chargers, in turn, given its entry of `to`."""
        return self.energy(retunings(drive, chargers, to))

    def waves(self, sensor: int) -> Complexes:
        """Each charger's complex gain at the sensor, for a model that `interferes`."""
        raise NotImplementedError

    def alone(self) -> Floats:
        """N x M: what each charger gives by itself."""
        return self.flips(np.zeros(self.chargers, bool), np.arange(self.chargers))

    def set_count(self) -> int:
        return 1 << self.chargers

    def listing_cost(self, sensors: int) -> int:
        """About how many numbers a listing for so many sensors has to work out."""
        return self.set_count() * sensors

    def listing(self) -> tuple[Bools, Floats]:
        """All `set_count` sets, and their energies."""
        sets = all_sets(self.chargers)
        return sets, self.energy(sets)

    def forecast(self, sets: Drives) -> tuple[Floats, Floats]:
        """The energy, and its standard deviation in a real room."""
        energy = self.energy(sets)
        return energy, _UNMEASURED_RELATIVE_SD * energy

    def rough(self) -> "Model":
        """A faster and less exact copy, to search with."""
        return self


class PowerModel(Model):
    """A model of the RF power in watts, which the harvesters then turn into energy."""

    harvesters: Harvesters
    seconds: float

    @abstractmethod
    def power(self, sets: Drives) -> Floats: ...

    @abstractmethod
    def flipped_power(self, on: Bools, chargers: Ints) -> Floats: ...

    def harvest(self, power: Floats) -> Floats:
        energy = self.harvesters.output_w(power)
        energy *= self.seconds
        return energy

    def energy(self, sets: Bools) -> Floats:
        return self.harvest(self.power(sets))

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        return self.harvest(self.flipped_power(on, chargers))

    def retuned_power(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        return self.power(retunings(drive, chargers, to))

    def retuned(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        return self.harvest(self.retuned_power(drive, chargers, to))


class Coherent(PowerModel):
    """The paper's Eq. 2, as the squared magnitude of the summed field."""

    name = "coherent"
    interferes = True

    def __init__(self, real: Floats, imag: Floats, harvesters: Harvesters, seconds: float) -> None:
        self.real, self.imag, self.harvesters, self.seconds = real, imag, harvesters, seconds
        self.chargers, self.sensors = real.shape

    @classmethod
    def from_gains(cls, gains: Complexes, harvesters: Harvesters, seconds: float) -> Self:
        return cls(gains.real.copy(), gains.imag.copy(), harvesters, seconds)

    @cached_property
    def _gains(self) -> Complexes:
        return np.asarray(self.real + 1j * self.imag)

    def waves(self, sensor: int) -> Complexes:
        return np.asarray(self.real[:, sensor] + 1j * self.imag[:, sensor])

    def retuned_power(self, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
        return power_once_retuned(self._gains, drive, chargers, to)

    def power(self, sets: Drives) -> Floats:
        if sets.dtype.kind == "c":
            field = sets.astype(self._gains.dtype) @ self._gains
            return np.asarray(field.real**2 + field.imag**2)
        weights, real, imag = sets.astype(self.real.dtype), self.real, self.imag
        if (
            self.chargers > _MANY_CHARGERS
            and (used := np.atleast_2d(sets).any(axis=0)).mean() < _FEW_ON_SHARE
        ):
            weights, real, imag = weights[..., used], real[used], imag[used]
        return np.asarray((weights @ real) ** 2 + (weights @ imag) ** 2)

    def alone(self) -> Floats:
        power = self.real**2
        power += self.imag**2
        return self.harvest(power)

    def flipped_power(self, on: Bools, chargers: Ints) -> Floats:
        weights = on.astype(self.real.dtype)
        signs = (1 - 2 * weights[chargers])[:, None] if on[chargers].any() else None
        real, imag = self.real[chargers], self.imag[chargers]
        for part, whole in ((real, self.real), (imag, self.imag)):
            if signs is not None:
                part *= signs
            part += weights @ whole
            part *= part
        real += imag
        return real

    def take(self, sensors: Ints) -> Self:
        real, imag = self.real.take(sensors, axis=1), self.imag.take(sensors, axis=1)
        return type(self)(real, imag, self.harvesters.take(sensors), self.seconds)

    def ceiling(self) -> Floats:
        return self.harvest(np.hypot(self.real, self.imag).sum(axis=0) ** 2)

    def charger_rankings(self, sensor: int) -> Floats:
        # The strongest set is always a half-plane of the gains, so try one between each two edges.
        real, imag = self.real[:, sensor], self.imag[:, sensor]
        phase = np.arctan2(imag, real)
        edges = np.sort(np.r_[phase + np.pi / 2, phase - np.pi / 2] % (2 * np.pi))
        angles = (edges + np.r_[edges[1:], edges[0] + 2 * np.pi])[:, None] / 2
        if self.chargers > _MANY_CHARGERS:
            spaced = angles[:: len(angles) // _SPACED_RANKINGS]
            angles = np.vstack([_strongest_angle(real, imag), spaced])
        return np.asarray(np.cos(angles) * real + np.sin(angles) * imag)

    def rough(self) -> "Coherent":
        real, imag = self.real.astype(np.float32), self.imag.astype(np.float32)
        return Coherent(real, imag, self.harvesters.single_precision(), self.seconds)


def power_once_retuned(gains: Complexes, drive: Drives, chargers: Ints, to: Complexes) -> Floats:
    field = gains[chargers]
    field *= (to - drive[chargers]).astype(gains.dtype)[:, None]
    field += drive.astype(gains.dtype) @ gains
    return np.asarray(field.real**2 + field.imag**2)


def _strongest_angle(real: Floats, imag: Floats) -> float:
    """The direction of the half-plane whose gains have the largest sum, by running sums around the circle."""
    gains = real + 1j * imag
    gains = gains[np.argsort(np.angle(gains))]
    phase, sums = np.angle(gains), np.r_[0, np.tile(gains, 2).cumsum()]
    from_each = sums[np.searchsorted(np.r_[phase, phase + 2 * np.pi], phase + np.pi)] - sums[: len(gains)]
    halves = np.r_[from_each, gains.sum() - from_each]
    return float(np.angle(halves[np.abs(halves).argmax()]))


class Additive(PowerModel):
    """Free-running chargers, whose powers add."""

    name = "additive"

    def __init__(self, powers: Floats, harvesters: Harvesters, seconds: float) -> None:
        self.powers, self.harvesters, self.seconds = powers, harvesters, seconds
        self.chargers, self.sensors = powers.shape

    def power(self, sets: Bools) -> Floats:
        return np.asarray((sets != 0).astype(float) @ self.powers)

    def flipped_power(self, on: Bools, chargers: Ints) -> Floats:
        return np.asarray(self.power(on) + self.powers[chargers] * np.where(on[chargers], -1.0, 1.0)[:, None])

    def take(self, sensors: Ints) -> Self:
        return type(self)(self.powers[:, sensors], self.harvesters.take(sensors), self.seconds)

    def ceiling(self) -> Floats:
        return self.energy(np.ones(self.chargers, bool))

    def charger_rankings(self, sensor: int) -> Floats:
        return self.powers[None, :, sensor]


class Table(Model):
    """Measured energy for each listed set. Any other set gives nothing, so no planner picks it."""

    name = "table"

    def __init__(self, sets: Bools, energies: Floats) -> None:
        self.sets, self.energies = sets, energies
        self.chargers, self.sensors = sets.shape[1], energies.shape[1]
        self._rows = {on.tobytes(): row for row, on in enumerate(sets)}
        self._padded = np.vstack([energies, np.zeros(self.sensors)])

    def energy(self, sets: Bools) -> Floats:
        return self._padded[[self._rows.get(on.tobytes(), -1) for on in sets != 0]]

    def take(self, sensors: Ints) -> Self:
        return type(self)(self.sets, self.energies[:, sensors])

    def ceiling(self) -> Floats:
        return np.asarray(self._padded.max(axis=0))

    def charger_rankings(self, sensor: int) -> Floats:
        return self.sets[np.argsort(-self.energies[:, sensor])[:_BEST_SETS_OF_A_TABLE]].astype(float)

    def set_count(self) -> int:
        return len(self.sets)

    def listing_cost(self, sensors: int) -> int:
        """Nothing, since a table is a listing already."""
        return 0

    def listing(self) -> tuple[Bools, Floats]:
        return self.sets, self.energies
