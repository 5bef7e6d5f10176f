"""Chargers whose phase can be set: step k of K multiplies a charger's gains by exp(2πik/K)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Drives, Ints


def phasors(steps: Ints, counts: Ints) -> Complexes:
    return np.asarray(np.exp(2j * np.pi * steps / counts))


def drives(on: Bools, steps: Ints | None, counts: Ints) -> Drives:
    """Sets at these steps, as a model takes them. With every step at 0, they are just the sets."""
    if steps is None or not (steps * on).any():
        return on
    return np.where(on, phasors(steps, counts), 0)


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Each charger as one column for each of its steps, of which at most one is on.

    So a choice of sets and steps is again a row of booleans, W long, and is searched as sets are.
    """

    counts: Ints  # N: the steps that each charger has
    owners: Ints  # W, rising: each column's charger
    steps: Ints  # W: each column's step; a charger's first column has step 0

    @classmethod
    def of(cls, counts: Ints, most: int) -> Self:
        """A charger with more steps than `most` gets that many, evenly spread."""
        offered = np.minimum(counts, most)
        steps = [np.arange(few) * count // few for few, count in zip(offered, counts, strict=True)]
        return cls(counts, np.repeat(np.arange(len(counts)), offered), np.concatenate(steps))

    @cached_property
    def firsts(self) -> Ints:
        return np.flatnonzero(self.steps == 0)

    @cached_property
    def phasors(self) -> Complexes:
        return phasors(self.steps, self.counts[self.owners])

    def widen(self, on: Bools, steps: Ints | None = None) -> Bools:
        at_step = self.steps == (0 if steps is None else steps[self.owners])
        return np.asarray(on[..., self.owners] & at_step)

    def on(self, sets: Bools) -> Bools:
        return np.asarray(np.logical_or.reduceat(sets, self.firsts, axis=-1))

    def steps_of(self, sets: Bools) -> Ints:
        """Each charger's step, or 0 if it is off."""
        return np.asarray(np.add.reduceat(sets * self.steps, self.firsts, axis=-1))

    def drives(self, sets: Bools) -> Complexes:
        return np.asarray(np.add.reduceat(sets * self.phasors, self.firsts, axis=-1))

    def taken(self, sets: Bools) -> Bools:
        """The columns whose charger is on, at whichever step."""
        return self.on(sets)[..., self.owners]

    def are_exclusive(self, sets: Bools) -> Bools:
        return np.asarray(sets.sum(axis=-1) == self.on(sets).sum(axis=-1))

    def best_of_each(self, scores: np.ndarray) -> Bools:
        """For each charger, the first of its columns with the highest score."""
        highest = scores == np.maximum.reduceat(scores, self.firsts, axis=-1)[..., self.owners]
        columns = np.arange(len(self.owners))
        first = np.minimum.reduceat(np.where(highest, columns, len(columns)), self.firsts, axis=-1)
        return np.asarray(first[..., self.owners] == columns)
