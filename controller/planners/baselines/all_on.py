"""What a testbed does with no controller: everything on, as far as the limits allow."""

import numpy as np

from chargectl.controller.planners.problem import (
    FULL_TOLERANCE,
    Abilities,
    Deadline,
    Problem,
    Schedule,
    periods_until_one_fills,
)


class AllOn:
    abilities = Abilities(repeatable=True, allows_probes=False)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        schedule, missing, left = Schedule(), problem.missing, problem.horizon
        alone = problem.model.alone()
        while left and (short := problem.short(missing)).any():
            on = problem.limits.trim(np.ones_like(problem.on), alone[:, short].sum(axis=1))
            gain = problem.model.energy(on[None])[0]
            if problem.next_only:  # with no controller, nobody asks the model whether it helps
                periods = 1
            elif gain[short].any():
                slack = FULL_TOLERANCE * problem.capacity[short]
                periods = min(left, periods_until_one_fills(missing[short], gain[short], slack))
            else:
                break
            schedule.append(on, periods)
            missing, left = missing - periods * gain, left - periods
        return schedule
