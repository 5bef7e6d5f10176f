"""Can this bench keep its sensors alive? The long-run answer, by linear programs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.fill_plan import knowledge_for_plan, pose_known
from chargectl.controller.experiments.results import Plan, Row
from chargectl.controller.experiments.text.sustain_plan import sustain_document, sustain_lines
from chargectl.controller.planners.phase_steps import StepChoices, narrowed
from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.sustain.assessment import Assessment, Terms
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.report.set_names import as_cells
from chargectl.model import build
from chargectl.model.arrays import Floats

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

_MAIN_SHARE = 0.6  # of the budget; the rest is for trying it without each limit
_MATTERS = 0.005  # of the load: a sensor or a limit that accounts for less is not named
_ROUNDING = 1e-6


@dataclass(kw_only=True, repr=False, eq=False)
class SustainPlan(Plan):
    """It is `complete` if the bench can keep every sensor alive."""

    problem: Problem
    outlook: Outlook
    loads_without: dict[str, float]  # for each limit that holds the bench back, the load if it were lifted

    @property
    def radiated_w(self) -> float:
        """The mean over a period, with any quiet time."""
        return float(self.shares @ build.radiated_j(self.testbed, self.sets)) / self.testbed.control.period_s

    @property
    def rows(self) -> list[Row]:
        return list(map(as_cells, self.to_dict()["mix"]))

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

    def _document(self) -> dict[str, Any]:
        return sustain_document(self)

    def _lines(self) -> list[str]:
        return list(sustain_lines(self))

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.sustain import draw_sustain_plan

        return draw_sustain_plan(self)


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
    sets, steps = narrowed(outlook.sets, problem)
    used = sets.any(axis=1)
    return SustainPlan(
        complete=bool(outlook.load <= 1 + _ROUNDING),
        sets=sets[used],
        set_steps=np.zeros(sets[used].shape, int) if steps is None else steps[used],
        shares=outlook.shares[used],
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
