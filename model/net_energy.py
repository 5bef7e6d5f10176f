"""A model of what each set adds to a store whose sensor is drawing on it."""

from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.radio import Model


class Net(Model):
    """A set that gives a sensor less than it uses counts as giving nothing, so this model is optimistic.

    Whoever plays the schedule must allow for what the store loses in such periods.
    """

    def __init__(self, gross: Model, uses: Floats) -> None:
        """`uses` is each sensor's consumption, in joules a period."""
        self.gross, self.uses = gross, uses
        self.name, self.estimated, self.interferes = gross.name, gross.estimated, gross.interferes
        self.chargers, self.sensors = gross.chargers, gross.sensors

    def energy(self, sets: Bools) -> Floats:
        return self._net(self.gross.energy(sets))

    def take(self, sensors: Ints) -> Self:
        return type(self)(self.gross.take(sensors), self.uses[sensors])

    def ceiling(self) -> Floats:
        return self._net(self.gross.ceiling())

    def charger_rankings(self, sensor: int) -> Floats:
        return self.gross.charger_rankings(sensor)

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        return self._net(self.gross.flips(on, chargers))

    def alone(self) -> Floats:
        return self._net(self.gross.alone())

    def set_count(self) -> int:
        return self.gross.set_count()

    def listing_cost(self, sensors: int) -> int:
        return self.gross.listing_cost(sensors)

    def listing(self) -> tuple[Bools, Floats]:
        sets, energy = self.gross.listing()
        return sets, self._net(energy)

    def forecast(self, sets: Bools) -> tuple[Floats, Floats]:
        energy, sd = self.gross.forecast(sets)
        return self._net(energy), sd

    def rough(self) -> "Net":
        return Net(self.gross.rough(), self.uses)

    def _net(self, energy: Floats) -> Floats:
        return np.asarray(np.maximum(energy - self.uses, 0))


def net_of(gross: Model, uses: Floats) -> Model:
    return Net(gross, uses) if uses.any() else gross


def gross_of(model: Model) -> Model:
    return model.gross if isinstance(model, Net) else model
