"""The covering integer program over all sets, by HiGHS's branch and cut, for as long as the budget lasts."""

import numpy as np

from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule
from chargectl.controller.planners.search.covering import DUST, Covering
from chargectl.controller.planners.search.highs import CoverProgram

_SOLVERS_SHARE = 0.97  # the rest of the time is for checking its answer


class Exact:
    abilities = Abilities(lists_all_sets=True)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        covering = Covering.of(problem)
        if not len(covering.sensors):
            return Schedule()
        start = covering.greedy(1 / covering.shares.max(axis=0))
        program = CoverProgram(len(covering.sensors))
        program.add(covering.shares)
        counts, bound = program.solve(start.astype(float), deadline.share(_SOLVERS_SHARE))
        valid = np.all(counts @ covering.shares >= 1 - DUST)  # the solver's tolerance is wider than ours
        schedule = covering.schedule(counts.astype(int) if valid else start)
        schedule.lower_bound = bound
        return schedule
