"""The covering LP, by column generation."""

import math
from dataclasses import dataclass

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.sources import Columns, Source
from chargectl.controller.planners.search.highs import CoverProgram
from chargectl.model.arrays import Floats

_ROUNDING = 1e-7  # HiGHS's own tolerance
_SCALED_LENGTH = 16  # periods that a long schedule is scaled to, which keeps the coefficients near 1
_UNUSED = 1e-9  # a count this small is not in the basis
_IMPROVING = 1e-6  # a set must be worth this much over 1, or the solver's noise would bring it in


@dataclass(frozen=True)
class Relaxation:
    columns: Columns
    counts: Floats
    prices: Floats
    bound: int  # proven; 0 if the source cannot prove one

    def rounded_down(self) -> Cover:
        counts = np.floor(self.counts + _ROUNDING).astype(int)
        return Cover(self.columns.sets[counts > 0], self.columns.shares[counts > 0], counts[counts > 0])


def round_up(periods: float) -> int:
    """A fractional bound as a whole one, allowing for rounding and for the tolerance on being full."""
    return math.ceil(periods * (1 - _ROUNDING))


def relax(source: Source, start: Columns, *, length: int, deadline: Deadline) -> Relaxation | None:
    """`start` must reach every sensor, and `length` is roughly the answer. None if time runs out at once."""
    scale = max(1.0, length / _SCALED_LENGTH)
    program, (sets, shares) = CoverProgram(len(source.sensors)), start
    program.add(shares * scale)
    known = {on.tobytes() for on in sets}
    result, bound = None, 0
    while not deadline.passed() and (solution := program.relax(deadline)):
        counts, prices = solution[0] * scale, solution[1] * scale
        found, most = source.price(prices, sets[counts > _UNUSED], deadline)
        if most:  # any prices, scaled until no set is worth over 1, are feasible for the dual
            bound = max(bound, round_up(prices.sum() / most))
        result = Relaxation(Columns(sets, shares), counts, prices, bound)
        new = (found.shares @ prices > 1 + _IMPROVING) & [on.tobytes() not in known for on in found.sets]
        if not new.any():
            break
        known.update(on.tobytes() for on in found.sets[new])
        program.add(found.shares[new] * scale)
        sets, shares = np.vstack([sets, found.sets[new]]), np.vstack([shares, found.shares[new]])
    return result
