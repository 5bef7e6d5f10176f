"""What the goals share: posing a situation to a planner, and taking the next set from its answer."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners import wgp
from chargectl.controller.planners.phase_steps import StepChoices, narrowed
from chargectl.controller.planners.problem import (
    AT_ONCE,
    Deadline,
    Planner,
    Problem,
    Schedule,
    abilities_of,
    pose,
)
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.planners.time_limits import next_set
from chargectl.controller.policy.foresight import Foresight
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.policy.waking import Waking
from chargectl.model.beside import Beside


class PlannerPolicy(Policy):
    def __init__(self, testbed: Testbed, seed: int = 0, make: MakePlanner = make_planner) -> None:
        super().__init__(testbed, seed)
        model = self.learning.knowledge.model
        self._posed = pose(testbed, model)
        self._planner = make(testbed.control.planner, model)
        self._stepping = StepChoices(testbed)
        self._waking, self._foresight = Waking(testbed, seed), Foresight(testbed, self._posed)

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        name, starved_by = self.testbed.control.planner, self._foresight.starved_by(request)
        proposal = self._blind(request) or self._proposal(request, self._planner, name, deadline)
        return replace(proposal, ahead_j=self._foresight.ahead_j(request), starved_by=starved_by)

    def stand_in(self, request: PlanRequest) -> Proposal:
        proposal = self._blind(request) or self._proposal(request, wgp.Wgp(), "wgp", AT_ONCE, stands_in=True)
        return replace(proposal, ahead_j=self._foresight.ahead_j(request))

    @abstractmethod
    def _proposal(
        self, request: PlanRequest, planner: Planner, by: str, deadline: Deadline, stands_in: bool = False
    ) -> Proposal:
        """What that planner would have on for the sensors that ask."""

    def _blind(self, request: PlanRequest) -> Proposal | None:
        return self._waking.propose(request, may_vary=abilities_of(self._planner).allows_probes)

    def _next_period(self, request: PlanRequest, **of_the_goal: Any) -> Problem:
        situation = request.situation
        return replace(
            self._posed,
            limits=request.limits,
            resting=situation.availability.resting,
            forced=situation.availability.forced,
            gaps=situation.availability.gaps,
            on=situation.on & ~situation.availability.forced,
            period=situation.round_period,
            seed=self.seed + situation.period,
            next_only=True,
            **of_the_goal,
        )

    def _as_planned(self, problem: Problem, request: PlanRequest, planner: Planner) -> Problem:
        """With a column for each phase step if the planner chooses those, and beside any hold-on."""
        if abilities_of(planner).chooses_steps:
            steps = request.situation.steps, request.situation.steps_locked
            lasting = problem.lasting and self._stepping.widened(problem.lasting, *steps)
            problem = replace(self._stepping.widened(problem, *steps), lasting=lasting)
        return (
            replace(problem, model=Beside(problem.model, problem.forced)) if problem.forced.any() else problem
        )

    def _nothing(self, request: PlanRequest) -> Proposal:
        on, by = np.zeros_like(request.situation.on), self.testbed.control.planner
        return Proposal(on=on, by=by, knowledge=request.knowledge, periods_left=0)


def first_of(schedule: Schedule, problem: Problem, request: PlanRequest, *, by: str) -> Proposal:
    """The first set that needs no resting charger."""
    on, steps = narrowed(next_set(schedule, problem, problem.resting), problem)
    return Proposal(on=on.copy(), steps=steps, by=by, knowledge=request.knowledge)
