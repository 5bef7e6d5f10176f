"""Guo, Liu, Tang and Cao (IEEE TMC 2017): greedy, but favouring the emptiest sensors."""

import math

import numpy as np

from chargectl.controller.planners.greedy import Greedy
from chargectl.controller.planners.problem import Problem
from chargectl.model.arrays import Floats

_SHARE = 0.25  # of the sensors are favoured, and it is also the weight that every sensor starts with


class Balanced(Greedy):
    def weights(self, problem: Problem, missing: Floats, period: int) -> Floats:
        weights = np.full(len(missing), _SHARE)
        if period:
            emptiest = np.argsort(-missing / problem.capacity, kind="stable")
            weights[emptiest[: math.ceil(_SHARE * len(missing))]] += 1
        return weights

    def repeats(self, energy: Floats, missing: Floats) -> int:
        return 1
