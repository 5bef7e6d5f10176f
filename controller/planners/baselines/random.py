"""The WGP paper's RA: a random 80% of the chargers that cover some short sensor."""

import numpy as np

from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule
from chargectl.model.arrays import Bools

_SHARE = 0.8  # the paper's
_MOST_FRUITLESS = 200  # draws in a row that help nobody; a few chargers can cancel each other for ever


class Random:
    abilities = Abilities(repeatable=True)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        schedule, missing, rng = Schedule(), problem.missing, problem.rng()
        covers = (problem.model.alone() > 0) & problem.limits.addable(np.zeros_like(problem.on))[:, None]
        pending: list[Bools] = []
        for _ in range(problem.horizon):
            short = problem.short(missing)
            useful = np.flatnonzero(covers[:, short].any(axis=1))
            if not len(useful) or len(pending) == _MOST_FRUITLESS:
                break
            on = np.zeros_like(problem.on)
            on[rng.choice(useful, max(1, int(_SHARE * len(useful))), replace=False)] = True
            pending.append(problem.limits.trim(on, rng.random(len(on))))
            gain = problem.model.energy(pending[-1][None])[0]
            missing = missing - gain
            if gain[short].any() or problem.next_only:
                for on in pending:
                    schedule.append(on)
                pending.clear()
        return schedule
