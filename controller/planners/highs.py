"""The covering program in HiGHS, as an LP that grows by columns or as an integer program."""

import math

import highspy
import numpy as np

from controller.planners.problem import Deadline
from model.arrays import Floats


class CoverProgram:
    """Minimise the sum of the counts, with each sensor's shares adding up to `demand`."""

    def __init__(self, sensors: int, demand: float = 1.0) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (("output_flag", False), ("threads", 1)):
            self._highs.setOptionValue(option, value)
        empty = np.zeros(0, np.int32)
        lower, upper = np.full(sensors, demand), np.full(sensors, np.inf)
        self._highs.addRows(sensors, lower, upper, 0, np.zeros(sensors, np.int32), empty, np.zeros(0))

    def add(self, shares: Floats) -> None:
        count = len(shares)
        column, row = np.nonzero(shares > 1e-9)
        starts = np.searchsorted(column, np.arange(count)).astype(np.int32)
        costs, lower, upper = np.ones(count), np.zeros(count), np.full(count, np.inf)
        values = shares[column, row].astype(float)
        self._highs.addCols(count, costs, lower, upper, len(row), starts, row.astype(np.int32), values)

    def relax(self, deadline: Deadline) -> tuple[Floats, Floats] | None:
        """The LP's counts and each sensor's price, or None if time ran out."""
        self._highs.setOptionValue("presolve", "off")
        self._run(deadline, self._highs.getRunTime())
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        self._highs.setOptionValue("simplex_strategy", 4)  # primal: the basis stays feasible as columns come
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.maximum(solution.row_dual, 0)

    def solve(self, start: Floats, deadline: Deadline) -> tuple[Floats, int | None]:
        """The best whole counts found, and the bound that the search proved."""
        columns = np.arange(len(start), dtype=np.int32)
        self._highs.changeColsIntegrality(len(start), columns, np.ones(len(start), np.uint8))
        self._highs.setOptionValue("presolve", "off")  # it overruns the time limit on dense columns
        for option, value in (
            ("mip_rel_gap", 0.0),
            ("mip_abs_gap", 0.99),
            ("mip_feasibility_tolerance", 1e-9),
        ):
            self._highs.setOptionValue(option, value)
        self._highs.setSolution(len(start), columns, start.astype(float))
        self._run(deadline, 0.0)
        solution, bound = self._highs.getSolution(), self._highs.getInfo().mip_dual_bound
        counts = np.rint(solution.col_value) if solution.value_valid else start
        return counts, math.ceil(bound - 1e-6) if 0 < bound < math.inf else None

    def _run(self, deadline: Deadline, used_s: float) -> None:
        self._highs.setOptionValue("time_limit", used_s + max(deadline.left(), 1e-3))
        self._highs.run()
