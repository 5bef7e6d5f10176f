"""The genetic algorithm of Guo, Liu, Tang and Cao (IEEE TMC 2017), which the WGP paper calls OPT.

The chromosome, fitness, crossover, repair, selection and stopping rule are theirs. They did not
publish the population, its seeding or the mutation, so those are our reconstruction.
"""

import numpy as np

from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule
from chargectl.controller.planners.search.covering import DUST, Covering
from chargectl.model.arrays import Floats, Ints

_POPULATION = 24  # small enough for several generations in a second
_PATIENCE = 10  # it stops after this many generations with no gain
_MUTATED_GENES = 2  # if only one were knocked out, the same set would grow back
_EVOLUTIONS_SHARE = 0.95  # the rest of the time is for making the schedule
_SEEDING_SHARE = 0.4  # seeding ends after this share of the evolution's time, to leave time to breed
_SCARCITY_POWER = 1.5  # above 1, so that the sensors that are hardest to reach are served first
_JITTER = 0.5  # each sensor's weight varies at random by this share, so that the chromosomes differ


class Genetic:
    abilities = Abilities(lists_all_sets=True)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        covering = Covering.of(problem)
        if not len(covering.sensors):
            return Schedule()
        best = _Evolution(covering, problem.rng()).run(deadline.share(_EVOLUTIONS_SHARE))
        return covering.schedule(np.bincount(best, minlength=len(covering.sets)))


class _Evolution:
    def __init__(self, covering: Covering, rng: np.random.Generator) -> None:
        self._covering, self._shares, self._rng = covering, covering.shares, rng
        self._by_sensor = np.ascontiguousarray(covering.shares.T, np.float32)
        self._scarcity = 1 / covering.shares.max(axis=0)

    def run(self, deadline: Deadline) -> Ints:
        """The filling prefix of the fittest chromosome."""
        population: list[Ints] = []
        seeding = deadline.share(_SEEDING_SHARE)
        while len(population) < 2 or (len(population) < _POPULATION and not seeding.passed()):
            counts = self._covering.greedy(self._weights())
            population.append(self._repair(self._rng.permutation(np.repeat(np.arange(len(counts)), counts))))
        best, stalled = None, 0
        while stalled < _PATIENCE and not deadline.passed():
            children: list[Ints] = []
            while len(children) < _POPULATION and not deadline.passed():
                first, second = self._rng.choice(len(population), 2, replace=False)
                for child in self._cross(population[first], population[second]):
                    children.append(self._repair(self._mutate(child)))
            population = sorted(population + children, key=self._rank)[:_POPULATION]
            leader = self._rank(population[0])
            best, stalled = leader, stalled + 1 if leader == best else 0
        fittest = min(population, key=self._rank)
        return fittest[: self._prefix(fittest)]

    def _weights(self) -> Floats:
        return np.asarray(
            self._scarcity**_SCARCITY_POWER * self._rng.uniform(1 - _JITTER, 1 + _JITTER, len(self._scarcity))
        )

    def _prefix(self, genes: Ints) -> int:
        """How many genes it takes to fill everyone; all of them if they do not."""
        filled = np.asarray((np.cumsum(self._shares[genes], axis=0) >= 1 - DUST).all(axis=1))
        return int(filled.argmax()) + 1 if filled[-1] else len(genes)

    def _rank(self, genes: Ints) -> tuple[int, float]:
        """The fitness is 1/prefix. Among equals, the one that nearly manages with a gene less wins."""
        length = self._prefix(genes)
        rows = self._shares[genes[:length]]
        return length, float((np.maximum(1 - rows.sum(axis=0) + rows, 0) @ self._scarcity).min())

    def _cross(self, first: Ints, second: Ints) -> tuple[Ints, Ints]:
        first, second = first.copy(), second.copy()
        inside = self._rng.integers(self._prefix(first))
        beyond = self._rng.integers(min(self._prefix(second), len(second) - 1), len(second))
        first[inside], second[beyond] = second[beyond], first[inside]
        return first, second

    def _mutate(self, genes: Ints) -> Ints:
        """Knock out a few genes, and grow back the sets that best fill what is then missing."""
        length = self._prefix(genes)
        kept = list(self._rng.permutation(genes[:length])[_MUTATED_GENES:])
        short, weights = 1 - self._shares[kept].sum(axis=0), self._weights()
        while len(open_ := np.flatnonzero(short > DUST)):
            useful = np.minimum(self._by_sensor[open_], short[open_, None].astype(np.float32))
            kept.append((weights[open_].astype(np.float32) @ useful).argmax())
            short = short - self._shares[kept[-1]]
        return np.concatenate([np.array(kept, int), self._rng.permutation(genes)[:_MUTATED_GENES]])

    def _repair(self, genes: Ints) -> Ints:
        """Move each gene that the prefix can do without to the end."""
        length = self._prefix(genes)
        prefix, spare = genes[:length], genes[length:]
        while True:
            rows = self._shares[prefix]
            dispensable = np.flatnonzero((rows.sum(axis=0) - rows >= 1 - DUST).all(axis=1))
            if not len(dispensable):
                return np.concatenate([prefix, spare])
            prefix, spare = np.delete(prefix, dispensable[0]), np.append(spare, prefix[dispensable[0]])
