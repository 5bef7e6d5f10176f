"""The goal `fill`, the paper's problem: fill every sensor that asks, in the fewest periods."""

from dataclasses import replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.messages import Grounds, Proposal
from chargectl.controller.planners import wgp
from chargectl.controller.planners.pacing import next_set
from chargectl.controller.planners.posing import pose
from chargectl.controller.planners.problem import NEVER, Deadline, Planner, Problem, Schedule
from chargectl.controller.planners.reach import why_unfilled
from chargectl.controller.planners.registry import MakePlanner, make_planner
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.policy.probing import with_probes
from chargectl.controller.policy.waking import for_the_silent


class Fill(Policy):
    def __init__(self, testbed: Testbed, seed: int = 0, make: MakePlanner = make_planner) -> None:
        super().__init__(testbed, seed)
        self._posed = pose(testbed, self.learning.knowledge.model)
        self._planner = make(testbed.control.planner, self.learning.knowledge.model)

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        return self._proposal(request, self._planner, self.testbed.control.planner, deadline)

    def stand_in(self, request: PlanRequest) -> Proposal:
        return self._proposal(request, wgp.Wgp(), "wgp", NEVER)

    def periods_left(self, request: PlanRequest, deadline: Deadline) -> int | None:
        """For a planner that looks only one period ahead, WGP's length stands in."""
        periods = 0
        for run in wgp.runs(replace(self._problem(request), next_only=False)):
            periods += run.periods
            if deadline.passed():
                return None
        return periods or None

    def _problem(self, request: PlanRequest) -> Problem:
        situation = request.situation
        return replace(
            self._posed,
            model=request.knowledge.model,
            missing=situation.missing * (not situation.halted),
            stored=situation.stored,
            consumption=request.knowledge.drain_w * self.testbed.control.period_s,
            limits=request.limits,
            on=situation.on,
            period=situation.round_period,
            seed=self.seed + situation.period,
            next_only=True,
        )

    def _proposal(self, request: PlanRequest, planner: Planner, by: str, deadline: Deadline) -> Proposal:
        situation, grounds = request.situation, Grounds.SENSORS_ASK
        if situation.burst and not situation.asking.any():
            situation, grounds = (
                for_the_silent(situation, situation.burst, self._posed.capacity),
                Grounds.WAKING,
            )
            request = replace(request, situation=situation)
        problem = self._problem(request)
        if not len(problem.asking):
            nothing, by = np.zeros_like(situation.on), self.testbed.control.planner
            return Proposal(on=nothing, by=by, knowledge=request.knowledge, periods_left=0)

        schedule = planner.plan(problem, deadline)
        proposal = Proposal(
            on=next_set(schedule, problem, situation.resting).copy(),
            by=by,
            grounds=grounds,
            knowledge=request.knowledge,
            periods_left=len(schedule) if _is_whole(schedule, problem) else None,
        )
        stuck = problem.short(problem.missing) & (not schedule.runs)
        if learner := self.learning.learner:
            if by == "all-on":  # the baseline stays what it claims to be
                return proposal
            return with_probes(proposal, request, learner, stuck=stuck, seed=self.seed)
        if stuck.any() and situation.all_available and grounds is Grounds.SENSORS_ASK:
            alone = problem.model.alone()
            return replace(
                proposal, hopeless={int(s): why_unfilled(problem, s, alone) for s in problem.asking}
            )
        return proposal


def _is_whole(schedule: Schedule, problem: Problem) -> bool:
    """Whether it is more than the first period of a longer one."""
    return len(schedule) > 1 or not problem.short(problem.missing - schedule.delivered(problem.model)).any()
