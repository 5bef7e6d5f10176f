"""The covering LP, by column generation."""

import math
from dataclasses import dataclass

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.mix_program import MixProgram
from chargectl.controller.planners.search.set_sources import Columns, SetSource
from chargectl.model.arrays import Floats

_ROUNDING = 1e-7  # HiGHS's own tolerance
_SCALED_LENGTH = 16  # periods that a long schedule is scaled to, which keeps the coefficients near 1


@dataclass(frozen=True)
class Relaxation:
    columns: Columns  # the sets that it uses
    counts: Floats
    prices: Floats
    bound: int  # proven; 0 if the source cannot prove one

    def rounded_down(self) -> Cover:
        counts = np.floor(self.counts + _ROUNDING).astype(int)
        return Cover(self.columns.sets[counts > 0], self.columns.shares[counts > 0], counts[counts > 0])


def round_up(periods: float) -> int:
    """A fractional bound as a whole one, allowing for rounding and for the tolerance on being full."""
    return math.ceil(periods * (1 - _ROUNDING))


def relax(source: SetSource, start: Columns, *, length: int, deadline: Deadline) -> Relaxation | None:
    """`start` must reach every sensor, and `length` is roughly the answer. None if time runs out at once."""
    scale = max(1.0, length / _SCALED_LENGTH)
    program = MixProgram(len(source.sensors), np.zeros(start.sets.shape[1]))
    program.add(start.sets, start.shares * scale)
    last, bound, growing = None, 0, True
    while growing and not deadline.passed() and (solution := program.solve(deadline)):
        last = solution
        growing, most = program.grow(solution, source, np.full(len(source.sensors), scale), deadline)
        if source.exhaustive:  # any prices, scaled until no set is worth over 1, are feasible for the dual
            bound = max(bound, round_up(scale * solution.prices.sum() / most))
    if last is None:
        return None
    used = np.flatnonzero(last.shares > 0)
    columns = Columns(program.sets[used], source.evaluate(program.sets[used]))
    return Relaxation(columns, last.shares[used] * scale, last.prices * scale, bound)
