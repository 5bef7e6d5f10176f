"""Can this bench keep its sensors alive? The long-run answer, by linear programs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.fill_plan import knowledge_for_plan, pose_known
from chargectl.controller.planners.phase_steps import StepChoices, narrowed
from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.sustain.assessment import Assessment, Terms
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.model.arrays import Bools, Floats, Ints

_MAIN_SHARE = 0.6  # of the budget; the rest is for trying it without each limit
_MATTERS = 0.005  # of the load: a sensor or a limit that accounts for less is not named
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class SustainPlan:
    testbed: Testbed
    knowledge: Knowledge
    problem: Problem
    outlook: Outlook
    loads_without: dict[str, float]  # for each limit that holds the bench back, the load if it were lifted
    planning_s: float

    @property
    def sustainable(self) -> bool:
        return self.outlook.load <= 1 + _ROUNDING

    @property
    def mix(self) -> tuple[Bools, Ints]:
        """For each of the outlook's shares, which chargers are on, and their phase steps."""
        sets, steps = narrowed(self.outlook.sets, self.problem)
        return sets, np.zeros(sets.shape, int) if steps is None else steps

    @property
    def radiated_w(self) -> float:
        """The mean over a period, with any quiet time."""
        control = self.testbed.control
        watts = self.outlook.shares @ self.outlook.sets @ self.problem.eirp_w
        return float(watts) * control.charging_s / control.period_s

    @property
    def limiting(self) -> list[int]:
        """The sensors that set the load, the most demanding first."""
        shares = self.outlook.limiting
        return [int(sensor) for sensor in np.argsort(-shares, kind="stable") if shares[sensor] > _MATTERS]

    @property
    def down_after_s(self) -> dict[int, float]:
        """For each sensor that is given up, the first to go down first."""
        problem, period_s = self.problem, self.testbed.control.period_s
        left = np.maximum(problem.stored - problem.floor, 0)
        loss = problem.consumption - self.outlook.harvest_j
        times = {s: float(left[s] / loss[s]) * period_s for s in self.outlook.given_up if loss[s] > 0}
        return dict(sorted(times.items(), key=lambda entry: entry[1]))


def plan_sustain(
    testbed: Testbed,
    start_j: Floats,
    learned: Knowledge | None = None,
    *,
    seed: int = 0,
    try_without_limits: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> SustainPlan:
    """`start_j` matters only for when a sensor that is given up goes down."""
    started, deadline = clock(), Deadline.after(testbed.control.budget_s, clock)
    knowledge = knowledge_for_plan(testbed, learned)
    problem = replace(pose_known(testbed, knowledge, start_j), goal="sustain", seed=seed)
    problem = StepChoices(testbed).widened(problem)
    outlook = Assessment(problem, Terms()).finish(deadline.share(_MAIN_SHARE))
    lifted, loads_without = _without_each_limit(problem, outlook) if try_without_limits else {}, {}
    for number, (name, freer) in enumerate(lifted.items()):
        terms = Terms(most_load=np.inf, known_sets=outlook.sets)
        load = Assessment(freer, terms).finish(deadline.share(1 / (len(lifted) - number))).load
        if load < outlook.load * (1 - _MATTERS):
            loads_without[name] = load
    return SustainPlan(
        testbed=testbed,
        knowledge=knowledge,
        problem=problem,
        outlook=outlook,
        loads_without=loads_without,
        planning_s=clock() - started,
    )


def _without_each_limit(problem: Problem, outlook: Outlook) -> dict[str, Problem]:
    limits, lifted = problem.limits, {}
    for number, name in enumerate(limits.names):
        if limits.load[number] @ limits.usable > limits.room[number]:  # or it forbids no set
            room = np.where(np.arange(len(limits.room)) == number, np.inf, limits.room)
            lifted[name] = replace(problem, limits=replace(limits, room=room))
    if outlook.resting_matters:
        lifted["the rests of max_on_s and min_dwell_s"] = replace(problem, duty=1.0)
    return lifted
