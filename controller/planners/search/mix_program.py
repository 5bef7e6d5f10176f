"""The linear program over the share of periods that each set gets, solved by column generation in HiGHS.

The sets are too many to write down, so it starts with a few. `grow` adds those that its dual prices favour.
"""

from dataclasses import dataclass
from enum import Enum, auto

import highspy
import numpy as np
from numpy.typing import NDArray

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.search.highs import new_solver, run_solver
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Bools, Floats, Ints

_NEGLIGIBLE = 1e-7  # HiGHS's own tolerance
_LEAST_SOLVE_S = 1e-3
_SETS_A_ROUND = 24  # enough that few rounds are needed, and not so many that each is slow
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4  # HiGHS's codes; a primal basis stays feasible as columns are added
_SOLVED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kModelEmpty


class Aim(Enum):
    LOAD = auto()  # the least factor by which time would have to stretch
    PERIODS = auto()  # the fewest periods with something on
    RADIATION = auto()


@dataclass(frozen=True, kw_only=True)
class Solution:
    value: float
    shares: Floats  # each set's share of the periods
    prices: Floats  # the dual price of supplying each sensor's whole consumption
    charger_costs: Floats  # the cost of having each charger on all the time
    period_cost: float  # the cost of having anything on all the time
    resting_matters: bool  # the limits on time bind


class MixProgram:
    """Each sensor's harvest covers its consumption, the shares add up to at most the load,
    and no charger is on for more than `duty` of that."""

    def __init__(self, sensors: int, eirp_w: Floats, duty: float = 1.0, owners: Ints | None = None) -> None:
        """`owners` has the charger of each entry of a set, since one with phase steps has several."""
        self._sensors, self._eirp_w, self._aim = sensors, eirp_w, Aim.LOAD
        owners = np.arange(len(eirp_w)) if owners is None else owners
        self._owners, self._duty_rows = owners, int(owners[-1]) + 1 if duty < 1 else 0
        self._required = np.ones(sensors, bool)
        self.sets: Bools = np.zeros((0, len(eirp_w)), bool)
        self._known: set[bytes] = set()
        self._highs = highs = new_solver()
        highs.setOptionValue("presolve", "off")
        timed, rows = 1 + self._duty_rows, sensors + 1 + self._duty_rows
        lower = np.r_[np.ones(sensors), np.full(timed, -np.inf)]
        upper = np.r_[np.full(sensors, np.inf), np.zeros(timed)]
        highs.addRows(rows, lower, upper, 0, np.zeros(rows, np.int32), np.zeros(0, np.int32), np.zeros(0))
        load_column = np.r_[-1.0, np.full(self._duty_rows, -duty)]
        highs.addCol(1.0, 0.0, np.inf, timed, np.arange(sensors, rows, dtype=np.int32), load_column)

    def add(self, sets: Bools, supply: Floats) -> None:
        """`supply` is what each set gives each sensor, as a share of its consumption."""
        busy = sets @ (self._owners[:, None] == np.arange(self._duty_rows))
        columns = np.hstack([supply, np.ones((len(sets), 1)), busy])
        column, row = np.nonzero(columns > _NEGLIGIBLE)
        starts = np.searchsorted(column, np.arange(len(sets))).astype(np.int32)
        bounds = np.zeros(len(sets)), np.full(len(sets), np.inf)
        self._highs.addCols(
            len(sets),
            self._costs(sets),
            *bounds,
            len(row),
            starts,
            row.astype(np.int32),
            columns[column, row],
        )
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if len(self.sets) else _DUAL_SIMPLEX)
        self.sets = np.vstack([self.sets, sets])
        self._known.update(on.tobytes() for on in sets)

    def grow(
        self, solution: Solution, source: SetSource, supply_per_share: Floats, deadline: Deadline
    ) -> tuple[bool, float]:
        """Add sets that improve on the solution. Returns whether there were any, and the best one's worth."""
        prices, costs = solution.prices * supply_per_share, solution.charger_costs
        starts = self.sets[solution.shares > _NEGLIGIBLE]
        sets, shares = source.most_valuable(
            prices, costs, count=_SETS_A_ROUND, starts=starts, deadline=deadline
        )
        worth = shares @ prices - sets @ costs
        new = worth - solution.period_cost > _NEGLIGIBLE * solution.value
        new &= [on.tobytes() not in self._known for on in sets]
        if new.any():
            self.add(sets[new], shares[new] * supply_per_share)
        return bool(new.any()), float(worth.max())

    def require(self, sensors: Bools) -> None:
        """From now on, only these sensors have to be supplied."""
        for row in np.flatnonzero(sensors != self._required).tolist():
            self._highs.changeRowBounds(row, 1.0 if sensors[row] else -np.inf, np.inf)
        self._required = sensors.copy()

    def aim_at(self, aim: Aim, most_load: float = np.inf) -> None:
        self._aim = aim
        costs = np.r_[float(aim is Aim.LOAD), self._costs(self.sets)]
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        self._highs.changeColBounds(0, 0.0, most_load)

    def solve(self, deadline: Deadline) -> Solution | None:
        """None if time runs out. Another call goes on from where this one was."""
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline.left(), _LEAST_SOLVE_S))
        run_solver(highs)
        if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            return None
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # a warm start can lose its way
            highs.clearSolver()
            highs.setOptionValue("time_limit", np.inf)
            highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            run_solver(highs)
        if (status := highs.getModelStatus()) not in _SOLVED:
            raise ArithmeticError(f"HiGHS could not solve for the mix of sets: {status}")
        solution = highs.getSolution()
        duals = np.abs(solution.row_dual)
        rests = duals[self._sensors + 1 :]
        costs = self._costs(np.eye(len(self._eirp_w), dtype=bool)) * (self._aim is Aim.RADIATION)
        return Solution(
            value=highs.getObjectiveValue(),
            shares=np.array(solution.col_value[1:]),
            prices=duals[: self._sensors],
            charger_costs=costs + rests[self._owners] if self._duty_rows else costs,
            period_cost=float(duals[self._sensors]) + (self._aim is Aim.PERIODS),
            resting_matters=bool(rests.any()),
        )

    def _costs(self, sets: Bools) -> NDArray[np.float64]:
        if self._aim is Aim.RADIATION:
            return np.asarray(sets @ self._eirp_w)
        return np.full(len(sets), float(self._aim is Aim.PERIODS))
