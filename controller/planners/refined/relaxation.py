"""The linear relaxation of the covering program, solved by column generation."""

import math
from dataclasses import dataclass

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.mix_program import MixProgram
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Floats

_ROUNDING = 1e-7  # HiGHS's own tolerance


@dataclass(frozen=True)
class Relaxation:
    rounded_down: Cover  # it may leave sensors short
    prices: Floats  # the dual price of each sensor's need
    bound: int  # proven; 0 if the source cannot prove one


def round_up(periods: float) -> int:
    """A fractional bound as a whole one, allowing for rounding and for the tolerance on being full."""
    return math.ceil(periods * (1 - _ROUNDING))


def relax(source: SetSource, start: Cover, deadline: Deadline) -> Relaxation | None:
    """`start` must reach every sensor. Returns None if time runs out before the first solution."""
    program = MixProgram(len(source.sensors), np.zeros(start.sets.shape[1]))
    program.add(start.sets, start.shares)
    last, bound, growing = None, 0, True
    while growing and not deadline.passed() and (solution := program.solve(deadline)):
        last = solution
        growing, most = program.grow(solution, source, np.ones(len(source.sensors)), deadline)
        if source.exhaustive:  # any prices, scaled until no set is worth over 1, are feasible for the dual
            bound = max(bound, round_up(solution.prices.sum() / most))
    if last is None:
        return None
    counts = np.floor(last.shares + _ROUNDING).astype(int)
    used = np.flatnonzero(counts > 0)
    sets = program.sets[used]
    return Relaxation(Cover(sets, source.evaluate(sets), counts[used]), last.prices, bound)
