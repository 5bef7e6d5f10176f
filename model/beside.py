"""A model of the other chargers, while some are held on."""

from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.radio import Model


class Beside(Model):
    """The `forced` chargers are part of every set, even the empty one."""

    def __init__(self, whole: Model, forced: Bools) -> None:
        self._whole, self._forced = whole, forced
        self.name, self.estimated = whole.name, whole.estimated
        self.chargers, self.sensors = whole.chargers, whole.sensors

    def energy(self, sets: Bools) -> Floats:
        return self._whole.energy(sets | self._forced)

    def forecast(self, sets: Bools) -> tuple[Floats, Floats]:
        return self._whole.forecast(sets | self._forced)

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        flipped = self._whole.flips(on | self._forced, chargers)
        return np.where(self._forced[chargers, None], self.energy(on[None]), flipped)

    def take(self, sensors: Ints) -> Self:
        return type(self)(self._whole.take(sensors), self._forced)

    def ceiling(self) -> Floats:
        return self._whole.ceiling()

    def charger_rankings(self, sensor: int) -> Floats:
        return self._whole.charger_rankings(sensor)

    def set_count(self) -> int:
        return self._whole.set_count()

    def listing(self) -> tuple[Bools, Floats]:
        sets = self._whole.listing()[0]
        return sets, self.energy(sets)

    def rough(self) -> "Beside":
        return Beside(self._whole.rough(), self._forced)
