"""The model `learned`: each sensor's power as a quadratic in the set, with its uncertainty."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Self

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Floats, Ints, all_sets
from chargectl.model.harvest import Harvesters
from chargectl.model.radio import Coherent, PowerModel

MAX_PAIRS = 120  # all the pairs of up to 15 chargers
_BATCH = 1 << 21  # array cells to work on at once


@dataclass
class Belief:
    """Sensor j's mean power under the set x is |field·x|² + own·x + Σ weight·x[first]·x[second].

    The first axis of every array is the sensor.
    """

    field: Complexes
    own: Floats
    scale: Floats  # the power of each charger alone, to which the uncertainties are proportional
    first: Ints
    second: Ints
    weight: Floats
    explained: Floats  # M x slots x pairs: what the observations take off the prior variance
    variances: Floats  # M x 2: relative, of the cross terms and of the own terms
    typical_sd: Floats

    def take(self, sensors: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[sensors] for field in fields(self)))


def strongest_pairs(scale: Floats) -> tuple[Ints, Ints]:
    """For each sensor, the pairs of chargers whose terms matter most. A charger with itself is a pair."""
    sensors, chargers = scale.shape
    first, second = np.triu_indices(min(chargers, MAX_PAIRS))
    if len(first) <= MAX_PAIRS:
        return np.tile(first, (sensors, 1)), np.tile(second, (sensors, 1))
    possible = ((first + 1) * (second + 1) <= 3 * MAX_PAIRS) | (first == second)
    first, second = first[possible], second[possible]
    order = np.argsort(-scale, axis=1, kind="stable")
    a, b = order[:, first], order[:, second]
    size = (
        np.take_along_axis(scale, a, 1) * np.take_along_axis(scale, b, 1) * np.where(first == second, 1.5, 1)
    )
    best = np.argsort(-size, axis=1, kind="stable")[:, :MAX_PAIRS]
    return np.take_along_axis(a, best, 1), np.take_along_axis(b, best, 1)


def expected_power(mean: Floats, sd: Floats, threshold: Floats) -> Floats:
    """The power whose harvest is the expected one. A doubtful set is worth trying, so it counts for more.

    This is within 0.1 sd of a normal's mean excess over the threshold, and is nothing from 2 sd below it.
    """
    excess = mean - threshold
    return np.asarray(threshold + 0.5 * (excess + np.sqrt(excess * excess + 0.8 * sd * sd)) - 0.096 * sd)


class Learned(PowerModel):
    name = "learned"
    estimated = True

    def __init__(self, belief: Belief, harvesters: Harvesters, seconds: float) -> None:
        self.belief, self.harvesters, self.seconds = belief, harvesters, seconds
        self.sensors, self.chargers = belief.own.shape
        self._coherent = Coherent.from_gains(belief.field.T, harvesters, seconds)

    def power(self, sets: Bools) -> Floats:
        return self.moments(sets)[0]

    def moments(self, sets: Bools) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the power."""
        belief = self.belief
        correction, explained = np.empty((2, len(sets), self.sensors))
        step = max(1, _BATCH // max(1, belief.weight.size))
        for start in range(0, len(sets), step):
            batch = sets[start : start + step].T
            both = (batch[belief.first] & batch[belief.second]).astype(np.float32)
            correction[start : start + step] = (belief.weight[:, None] @ both)[:, 0].T
            explained[start : start + step] = ((belief.explained @ both) ** 2).sum(axis=1).T
        return self._moments(sets, correction, explained)

    def energy(self, sets: Bools) -> Floats:
        return self._expected(*self.moments(sets))

    def forecast(self, sets: Bools) -> tuple[Floats, Floats]:
        mean, sd = self.moments(sets)
        return self.harvest(mean), (self.harvest(mean + sd) - self.harvest(mean - sd)) / 2

    def flipped_power(self, on: Bools, chargers: Ints) -> Floats:
        belief, size = self.belief, self.sensors * self.chargers
        first_on, second_on = on[belief.first], on[belief.second]
        own = belief.first == belief.second
        rows = np.arange(self.sensors)[:, None] * self.chargers
        change = np.bincount((rows + belief.first).ravel(), (belief.weight * (second_on | own)).ravel(), size)
        change += np.bincount(
            (rows + belief.second).ravel(), (belief.weight * (first_on & ~own)).ravel(), size
        )
        linear = (change.reshape(belief.own.shape) + belief.own).T[chargers]
        present = belief.own @ on + (belief.weight * (first_on & second_on)).sum(axis=1)
        signs = np.where(on[chargers], -1.0, 1.0)[:, None]
        return np.asarray(self._coherent.flipped_power(on, chargers) + present + signs * linear)

    def flips(self, on: Bools, chargers: Ints) -> Floats:
        """With each sensor's typical doubt in place of each set's own, which would cost far more."""
        mean = self.flipped_power(on, chargers)
        return self._expected(mean, np.minimum(self.belief.typical_sd, 0.5 * np.abs(mean)))

    def listing(self) -> tuple[Bools, Floats]:
        belief, count = self.belief, self.chargers
        if belief.weight.shape[1] < count * (count + 1) // 2:
            return super().listing()
        # Both parts are sums over subsets of the set, so one pass for each charger gives all 2^N.
        pairs, order, starts, unions = _subset_tables(count)
        products = (belief.explained.transpose(0, 2, 1) @ belief.explained).reshape(self.sensors, -1)
        sums = np.zeros((1 << count, 2, self.sensors))
        sums[pairs, 0] = belief.weight.T
        sums[unions, 1] = np.add.reduceat(products[:, order], starts, axis=1).T
        for charger in range(count):
            halves = sums.reshape(-1, 2, (2 * self.sensors) << charger)
            halves[:, 1] += halves[:, 0]
        sets = all_sets(count)
        return sets, self._expected(*self._moments(sets, sums[:, 0], sums[:, 1]))

    def take(self, sensors: Ints) -> Self:
        return type(self)(self.belief.take(sensors), self.harvesters.take(sensors), self.seconds)

    def rough(self) -> "Learned":
        return _Rough(
            Belief(**vars(self.belief) | {"explained": self.belief.explained[:, :0]}),
            self.harvesters,
            self.seconds,
        )

    def ceiling(self) -> Floats:
        belief = self.belief
        mean = (
            np.abs(belief.field).sum(axis=1) ** 2 + belief.own.sum(axis=1) + belief.weight.clip(0).sum(axis=1)
        )
        return self._expected(mean + 0.1 * self._prior_sd(), self._prior_sd())

    def charger_rankings(self, sensor: int) -> Floats:
        alone = self.flipped_power(np.zeros(self.chargers, bool), np.arange(self.chargers))[:, sensor]
        return np.vstack([self._coherent.charger_rankings(sensor), alone])

    def _prior_sd(self) -> Floats:
        return np.asarray(np.sqrt(prior_variance(np.ones((1, self.chargers), bool), self.belief)[0]))

    def _moments(self, sets: Bools, correction: Floats, explained: Floats) -> tuple[Floats, Floats]:
        mean = self._coherent.power(sets) + sets.astype(float) @ self.belief.own.T + correction
        return mean, np.sqrt(np.maximum(prior_variance(sets, self.belief) - explained, 0))

    def _expected(self, mean: Floats, sd: Floats) -> Floats:
        return self.harvest(expected_power(mean, sd, self.harvesters.threshold_w))


class _Rough(Learned):
    def energy(self, sets: Bools) -> Floats:
        mean = self.power(sets)
        return self._expected(mean, np.minimum(self.belief.typical_sd, 0.5 * np.abs(mean)))


def prior_variance(sets: Bools, belief: Belief) -> Floats:
    weights = sets.astype(float)
    total, squares = weights @ belief.scale.T, weights @ (belief.scale**2).T
    cross, own = belief.variances.T
    return np.asarray(2 * cross * np.maximum(total * total - squares, 0) + own * squares)


@cache
def _subset_tables(chargers: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Each pair as a bit mask, and how to group the products of two pairs by their union."""
    first, second = np.triu_indices(chargers)
    pairs = (1 << first) | (1 << second)
    products = (pairs[:, None] | pairs).ravel()
    order = np.argsort(products, kind="stable")
    unions, starts = np.unique(products[order], return_index=True)
    return pairs, order, starts, unions
