"""The goal `sustain`: no sensor goes down; then the least radiated energy; then few switchings."""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.consumption import SURGES
from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners.problem import Deadline, Planner, Problem, abilities_of
from chargectl.controller.policy.planner_policy import PlannerPolicy, first_of
from chargectl.controller.policy.policy import PlanRequest
from chargectl.controller.policy.probing import with_probes, with_rescue

_LARGEST_RESERVE = 0.5  # At most this share of the usable store is kept in hand for bursts of consumption.
_LEAST_ROOM = 0.1  # A raised floor leaves this share of the store to steer in.
# WGP stands in only for sensors below this share of the usable store, or it would keep them all brimming.
_STAND_IN_BELOW = 0.7


class Sustain(PlannerPolicy):
    def _proposal(
        self, request: PlanRequest, planner: Planner, by: str, deadline: Deadline, stands_in: bool = False
    ) -> Proposal:
        situation = request.situation
        if situation.halted or not situation.asking.any():
            return self._nothing(request)

        asks_below = _STAND_IN_BELOW if stands_in else 1.0
        problem = self._as_planned(self._problem(request, asks_below), request, planner)
        schedule = planner.plan(problem, deadline)
        proposal = first_of(schedule, problem, request, by=by)
        if schedule.outlook:
            proposal = replace(proposal, given_up=schedule.outlook.given_up)
        if (learner := self.learning.learner) is None or not abilities_of(planner).allows_probes:
            return proposal
        proposal = with_probes(
            proposal, request, learner, stuck=np.zeros_like(situation.silent), seed=self.seed
        )
        return with_rescue(proposal, request, problem, learner)

    def _problem(self, request: PlanRequest, asks_below: float) -> Problem:
        situation, posed = request.situation, self._posed
        usable, ahead_j = situation.top - posed.floor, situation.ahead_j
        floor = posed.floor + np.minimum(SURGES * situation.surge_j, _LARGEST_RESERVE * usable)
        raised = np.maximum(floor, np.minimum(floor + ahead_j, situation.top - _LEAST_ROOM * usable))
        stored = np.where(situation.silent | situation.paused, np.nan, situation.surely_stored)
        asking = situation.asking & (stored < raised + asks_below * (situation.top - raised))
        problem = self._next_period(
            request,
            goal="sustain",
            model=request.knowledge.model,
            missing=np.where(asking, situation.top - stored, 0),
            stored=stored,
            floor=raised,
            capacity=situation.top,
            consumption=situation.drain_w * self.testbed.control.period_s,
        )
        if situation.availability.is_whole and not ahead_j.any():
            return problem
        return replace(
            problem, lasting=replace(problem, limits=posed.limits.without(request.left_out), floor=floor)
        )
