"""Guo, Liu, Tang and Cao (IEEE TMC 2017): each period, the set that stores the most energy."""

import math

import numpy as np

from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule
from chargectl.controller.planners.search.listing import listed_sets
from chargectl.model.arrays import Floats

_FAVOURED_SHARE, _BASE_WEIGHT = 0.25, 0.25  # their paper uses one parameter for both


class Greedy:
    abilities = Abilities(lists_all_sets=True, repeatable=True)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        sets, energy = listed_sets(problem)
        schedule, missing, done = Schedule(), problem.missing, 0
        while done < problem.horizon and len(sets):
            short = problem.short(missing)
            weights = self.weights(problem, missing, problem.period + done) * short
            scores = np.minimum(energy, missing) @ weights
            best = scores.argmax()
            if scores[best] <= 0:
                break
            periods = min(self.repeats(energy[:, short], missing[short]), problem.horizon - done)
            schedule.append(sets[best], periods)
            missing, done = np.maximum(missing - periods * energy[best], 0), done + periods
        return schedule

    def weights(self, problem: Problem, missing: Floats, period: int) -> Floats:
        return np.ones_like(missing)

    def repeats(self, energy: Floats, missing: Floats) -> int:
        """No score changes until some sensor misses less than a set can give it."""
        return max(1, int(1 / (energy.max(axis=0) / missing).max()) - 1)


class Balanced(Greedy):
    """Greedy, but after the first period the emptiest sensors have extra weight."""

    def weights(self, problem: Problem, missing: Floats, period: int) -> Floats:
        weights = np.full(len(missing), _BASE_WEIGHT)
        if period:
            emptiest = np.argsort(-missing / problem.capacity, kind="stable")
            weights[emptiest[: math.ceil(_FAVOURED_SHARE * len(missing))]] += 1
        return weights

    def repeats(self, energy: Floats, missing: Floats) -> int:
        return 1
