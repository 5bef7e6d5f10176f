"""The goal `sustain`: no sensor goes down; then the least radiated energy; then few switchings."""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.consumption import SURGES
from chargectl.controller.core.messages import Proposal, Situation
from chargectl.controller.core.reachability import FIRST_PAUSE, LONGEST_PAUSE
from chargectl.controller.planners.problem import Deadline, Planner, Problem, abilities_of
from chargectl.controller.policy.planner_policy import PlannerPolicy, first_of
from chargectl.controller.policy.policy import PlanRequest
from chargectl.controller.policy.probing import with_probes, with_rescue
from chargectl.model.arrays import Bools

_LARGEST_RESERVE = 0.5  # At most this share of the usable store is kept in hand for bursts of consumption.
# A silent sensor is planned for as if it held at least this share of its usable store, which makes it urgent,
# but less so than one that is about to go down.
_SILENT_LEVEL = 0.03
# WGP stands in only for sensors below this share of the usable store, or it would keep them all brimming.
_STAND_IN_BELOW = 0.7
_SILENT_SERVICE_PERIODS = 20  # A sensor is served this long after it falls silent, and after each pause.


class Sustain(PlannerPolicy):
    def _proposal(
        self, request: PlanRequest, planner: Planner, by: str, deadline: Deadline, stands_in: bool = False
    ) -> Proposal:
        situation = request.situation
        if situation.halted or not situation.asking.any():
            return self._nothing(request)

        woken, asks_below = self._served_while_silent(situation), _STAND_IN_BELOW if stands_in else 1.0
        problem = self._with_steps(self._problem(request, woken, asks_below), request, planner)
        schedule = planner.plan(problem, deadline)
        proposal = first_of(schedule, problem, request, by=by)
        if schedule.outlook:
            proposal = replace(proposal, given_up=schedule.outlook.given_up)
        if (learner := self.learning.learner) is None or not abilities_of(planner).allows_probes:
            return proposal
        proposal = with_probes(proposal, request, learner, stuck=np.zeros_like(woken), seed=self.seed)
        return with_rescue(proposal, request, problem, learner)

    def _served_while_silent(self, situation: Situation) -> Bools:
        """The sensors that have fallen silent in this run, and whose turn it is to be served all the same."""
        wake_periods = self.testbed.control.wake_periods
        if wake_periods == "auto" or not situation.silent.any():  # under "auto", waking sees to them
            return np.zeros_like(situation.silent)
        periods, pause = situation.silence_s / self.testbed.control.period_s, FIRST_PAUSE
        length = max(_SILENT_SERVICE_PERIODS, wake_periods)
        while pause < LONGEST_PAUSE and (past := periods >= length + pause).any():
            periods = np.where(past, periods - length - pause, np.where(periods < length, 0, np.nan))
            pause = 2 * pause
        return np.asarray(situation.silent & (periods % (length + pause) < length))

    def _problem(self, request: PlanRequest, woken: Bools, asks_below: float) -> Problem:
        situation, posed = request.situation, self._posed
        usable = situation.top - posed.floor
        floor = posed.floor + np.minimum(SURGES * situation.surge_j, _LARGEST_RESERVE * usable)
        stored = np.where(situation.silent | situation.paused, np.nan, situation.surely_stored)
        if woken.any():
            unaided = np.nan_to_num(situation.reading - situation.drain_w * situation.silence_s)
            stored = np.where(woken, np.maximum(unaided, floor + _SILENT_LEVEL * usable), stored)
        asking = (situation.asking | woken) & (stored < posed.floor + asks_below * usable)
        return self._next_period(
            request,
            goal="sustain",
            model=request.knowledge.model,
            missing=np.where(asking, situation.top - stored, 0),
            stored=stored,
            floor=floor,
            capacity=situation.top,
            consumption=situation.drain_w * self.testbed.control.period_s,
        )
