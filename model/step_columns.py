"""A model and its limits with a column for each step of each charger, for the planner that chooses steps."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits
from chargectl.model.phase_steps import Alternatives
from chargectl.model.radio import Model

_MOST_RANKINGS = 256  # beyond this, neighbouring directions differ by a degree or so


class Stepped(Model):
    """Its `chargers` counts the columns. Flipping one on also takes its charger off any other step."""

    def __init__(self, plain: Model, alternatives: Alternatives) -> None:
        self.plain, self.alternatives = plain, alternatives
        self.name, self.estimated = plain.name, plain.estimated
        self.chargers, self.sensors = len(alternatives.owners), plain.sensors

    def energy(self, sets: Bools) -> Floats:
        return self.plain.energy(self.alternatives.drives(sets))

    def forecast(self, sets: Bools) -> tuple[Floats, Floats]:
        return self.plain.forecast(self.alternatives.drives(sets))

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        columns = self.alternatives
        to = columns.phasors[chargers] * ~on[chargers]
        return self.plain.retuned(columns.drives(on), columns.owners[chargers], to)

    def alone(self) -> Floats:
        return self.plain.alone()[self.alternatives.owners]

    def take(self, sensors: Ints) -> Self:
        return type(self)(self.plain.take(sensors), self.alternatives)

    def rough(self) -> "Stepped":
        return Stepped(self.plain.rough(), self.alternatives)

    def ceiling(self) -> Floats:
        """The plain model's ceiling has every wave in phase, so it holds for any steps."""
        return self.plain.ceiling()

    def set_count(self) -> int:
        return math.prod((np.bincount(self.alternatives.owners) + 1).tolist())

    def listing_cost(self, sensors: int) -> int:
        return self.set_count() * (sensors + 2 * self.chargers)  # the phasors must be summed too

    def listing(self) -> tuple[Bools, Floats]:
        columns = self.alternatives
        choices = np.bincount(columns.owners) + 1  # a charger's last choice is to be off
        picks = np.arange(self.set_count())[:, None] // (choices.cumprod() // choices) % choices
        sets = picks[:, columns.owners] == np.arange(self.chargers) - columns.firsts[columns.owners]
        return sets, self.energy(sets)

    def charger_rankings(self, sensor: int) -> Floats:
        # The strongest sum has each wave at its step nearest to one direction. So try a direction between
        # each two at which some charger's nearest step changes, or at which one with no steps turns away.
        columns, counts = self.alternatives, self.alternatives.counts[self.alternatives.owners]
        waves = self.plain.waves(sensor)[columns.owners] * columns.phasors
        phase = np.angle(waves)
        edges = np.r_[phase + np.pi / np.maximum(counts, 2), phase[counts == 1] - np.pi / 2]
        edges = np.sort(edges % (2 * np.pi))
        angles = (edges + np.r_[edges[1:], edges[0] + 2 * np.pi]) / 2
        scores = (np.exp(-1j * angles[:: -(-len(angles) // _MOST_RANKINGS), None]) * waves).real
        return np.asarray(scores * columns.best_of_each(scores))


@dataclass(frozen=True, eq=False)
class StepLimits(SetLimits):
    """The same limits, and each charger at one step at a time."""

    alternatives: Alternatives

    @classmethod
    def of(cls, limits: SetLimits, alternatives: Alternatives) -> Self:
        owners = alternatives.owners
        return cls(limits.names, limits.load[:, owners], limits.room, limits.usable[owners], alternatives)

    def permits(self, sets: Bools) -> Bools:
        return super().permits(sets) & self.alternatives.are_exclusive(sets)

    def addable(self, on: Bools) -> Bools:
        return super().addable(on) & ~self.alternatives.taken(on)

    def movable(self, on: Bools) -> Bools:
        return on | super().addable(on) | (self.alternatives.taken(on) & self.usable)

    def flipped(self, on: Bools, chargers: Ints) -> Bools:
        owners = self.alternatives.owners
        sets = on & (owners != owners[chargers, None])
        sets[np.arange(len(chargers)), chargers] = ~on[chargers]
        return np.asarray(sets)

    def flip(self, on: Bools, chargers: Ints) -> None:
        owners, flipped = self.alternatives.owners, ~on[chargers]
        touched = np.zeros(len(self.alternatives.counts), bool)
        touched[owners[chargers]] = True
        on[touched[owners]] = False
        on[chargers] = flipped

    def compatible(self, ranked: Ints) -> Ints:
        return ranked[np.sort(np.unique(self.alternatives.owners[ranked], return_index=True)[1])]
