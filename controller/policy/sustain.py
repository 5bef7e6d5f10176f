"""The goal `sustain`: no sensor goes down; then the least radiated energy; then few switchings."""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.consumption import SURGES
from chargectl.controller.core.messages import Proposal, Situation
from chargectl.controller.core.reachability import FIRST_PAUSE, LONGEST_PAUSE
from chargectl.controller.planners.problem import Deadline, Planner, Problem, abilities_of
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.controller.policy.planner_policy import PlannerPolicy, first_of
from chargectl.controller.policy.policy import PlanRequest
from chargectl.controller.policy.probing import with_probes
from chargectl.model.arrays import Bools, Floats

_LARGEST_RESERVE = 0.5  # At most this share of the usable store is kept in hand for bursts of consumption.
# A silent sensor is planned for as if it held at least this share of its usable store, which makes it urgent,
# but less so than one that is about to go down.
_SILENT_LEVEL = 0.03
# WGP stands in only for sensors below this share of the usable store, or it would keep them all brimming.
_STAND_IN_BELOW = 0.7
_EMPTY_SD = 3  # A reading within this many standard deviations of zero counts as empty.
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
            proposal = replace(proposal, given_up=self._as_measured(schedule.outlook.given_up, situation))
        if (learner := self.learning.learner) is None or not abilities_of(planner).allows_probes:
            return proposal
        return with_probes(proposal, request, learner, stuck=np.zeros_like(woken), seed=self.seed)

    def _drain_w(self, request: PlanRequest) -> Floats:
        """Each sensor's consumption. For an empty store it is the learner's figure, if that is higher.

        An empty store shows only its harvest less its consumption. The learner has fitted the two together,
        so its harvest is right only beside its own figure for the consumption.
        """
        situation, knowledge = request.situation, request.knowledge
        empty = knowledge.model.estimated & (situation.reading < _EMPTY_SD * knowledge.noise_j)
        return np.maximum(situation.drain_w, knowledge.drain_w * empty)

    def _as_measured(self, given_up: dict[int, Shortfall], situation: Situation) -> dict[int, Shortfall]:
        """The same shortfalls, scaled to the consumption that the status shows."""
        uses = situation.drain_w * self.testbed.control.period_s
        return {
            sensor: short._replace(uses=uses[sensor], at_most=short.at_most * uses[sensor] / short.uses)
            if 0 < uses[sensor] < short.uses
            else short
            for sensor, short in given_up.items()
        }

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
            consumption=self._drain_w(request) * self.testbed.control.period_s,
        )
