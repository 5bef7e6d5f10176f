"""Running the solver HiGHS, and the covering integer program in it."""

import math
from concurrent.futures import ThreadPoolExecutor, wait

import highspy
import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.model.arrays import Floats

_INTEGER_OPTIONS: dict[str, str | float | bool] = {
    # With columns as dense as ours, these three steps use up the budget and find nothing.
    "presolve": "off",
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.99,  # periods are whole, so a gap under 1 is closed
    "mip_feasibility_tolerance": 1e-9,
}
_SUB_MIPS_FROM_S = 2.0  # HiGHS's sub-MIP heuristics are strong, but only with this much time to finish
_SMALLEST = 1e-9  # HiGHS drops smaller coefficients itself
_SOLVERS_SHARE = 0.95  # HiGHS is given a little less time than we wait for it, so that it usually ends
_LONGEST_WAIT_S = 1e6  # a thread cannot be waited for without end
_LEAST_S = 1e-3  # HiGHS refuses a time limit that is negative
_ROUNDING = 1e-6  # this is taken off a bound before it is rounded up


def new_solver() -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in (("output_flag", False), ("threads", 1)):
        highs.setOptionValue(option, value)
    return highs


def run_solver(highs: highspy.Highs) -> None:
    """HiGHS refuses to run if other code in this process has started it with another number of threads."""
    if highs.run() == highspy.HighsStatus.kError:
        highs.setOptionValue("threads", 0)  # as many as there are
        highs.run()


class CoverProgram:
    """Minimise the sum of the counts, with each sensor's shares adding up to 1."""

    def __init__(self, sensors: int) -> None:
        self._highs = new_solver()
        empty = np.zeros(0, np.int32)
        lower, upper = np.ones(sensors), np.full(sensors, np.inf)
        self._highs.addRows(sensors, lower, upper, 0, np.zeros(sensors, np.int32), empty, np.zeros(0))

    def add(self, shares: Floats) -> None:
        count = len(shares)
        column, row = np.nonzero(shares > _SMALLEST)
        starts = np.searchsorted(column, np.arange(count)).astype(np.int32)
        costs, lower, upper = np.ones(count), np.zeros(count), np.full(count, np.inf)
        values = shares[column, row].astype(float)
        self._highs.addCols(count, costs, lower, upper, len(row), starts, row.astype(np.int32), values)

    def solve(self, start: Floats, deadline: Deadline) -> tuple[Floats, int | None]:
        """The best whole counts found, and the bound that the search proved."""
        highs, columns = self._highs, np.arange(len(start), dtype=np.int32)
        highs.changeColsIntegrality(len(start), columns, np.ones(len(start), np.uint8))
        for option, value in _INTEGER_OPTIONS.items():
            highs.setOptionValue(option, value)
        for heuristic in ("rins", "rens", "root_reduced_cost"):
            highs.setOptionValue(f"mip_heuristic_run_{heuristic}", bool(deadline.left() > _SUB_MIPS_FROM_S))
        highs.setSolution(len(start), columns, start.astype(float))
        found, bound = [start], [0.0]
        highs.cbMipImprovingSolution.subscribe(
            lambda event: found.append(np.rint(event.data_out.mip_solution))
        )
        highs.cbMipInterrupt.subscribe(lambda event: bound.append(event.data_out.mip_dual_bound))
        # HiGHS looks at its time limit only between rounds of cuts, so it is left to finish by itself.
        pool = ThreadPoolExecutor(1)
        if wait(
            [pool.submit(self._run, deadline.share(_SOLVERS_SHARE))],
            min(deadline.left(), _LONGEST_WAIT_S),
        ).done:
            bound.append(highs.getInfo().mip_dual_bound)
        pool.shutdown(wait=False)
        return found[-1], math.ceil(bound[-1] - _ROUNDING) if 0 < bound[-1] < math.inf else None

    def _run(self, deadline: Deadline) -> None:
        self._highs.setOptionValue("time_limit", max(deadline.left(), _LEAST_S))
        run_solver(self._highs)
