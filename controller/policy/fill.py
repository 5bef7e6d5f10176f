"""The goal `fill`, the paper's problem: fill every sensor that asks, in the fewest periods."""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners import wgp
from chargectl.controller.planners.problem import Deadline, Planner, Problem, Schedule, abilities_of
from chargectl.controller.planners.search.reach import best_set, why_unfilled
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.controller.policy.planner_policy import PlannerPolicy, first_of
from chargectl.controller.policy.policy import PlanRequest
from chargectl.controller.policy.probing import with_probes
from chargectl.model.arrays import Floats, Ints
from chargectl.model.net_energy import Net, net_of
from chargectl.model.radio import Model

_SAME_USE = 0.05  # A consumption that has changed by less than this share counts as unchanged.
_URGENT_PERIODS = 2.5  # A sensor that would fall below its floor within this time is served first.
_ENOUGH_PROBES = 6  # An empty store hides its harvest, so more probes than this would not lessen the doubt.
_HOPE_SD = 2  # A learned harvest may be too low by this many standard deviations.


class Fill(PlannerPolicy):
    _last_net: Model | None = None

    def periods_left(self, request: PlanRequest, deadline: Deadline) -> int | None:
        """For a planner that looks only one period ahead, WGP's length stands in."""
        periods = 0
        for run in wgp.runs(replace(self._problem(request), next_only=False), deadline):
            periods += run.periods
            if deadline.passed():
                return None
        return periods or None

    def _problem(self, request: PlanRequest) -> Problem:
        situation = request.situation
        consumption = situation.drain_w * self.testbed.control.period_s
        return self._next_period(
            request,
            model=self._net(request.knowledge.model, consumption),
            missing=situation.missing * (not situation.halted),
            stored=situation.stored,
            capacity=situation.top,
            consumption=consumption,
        )

    def _net(self, gross: Model, uses: Floats) -> Model:
        """The model net of consumption. It is reused while little changes, so a planner can keep its work."""
        last = self._last_net
        if not isinstance(last, Net) or last.gross is not gross or _differ(last.uses, uses):
            self._last_net = last = net_of(gross, uses)
        return last

    def _proposal(
        self, request: PlanRequest, planner: Planner, by: str, deadline: Deadline, stands_in: bool = False
    ) -> Proposal:
        situation = request.situation
        if not situation.asking.any() or not len((problem := self._problem(request)).asking):
            return self._nothing(request)

        problem = self._as_planned(problem, request, planner)
        schedule = planner.plan(problem, deadline)
        proposal = first_of(_most_urgent_first(schedule, problem), problem, request, by=by)
        if _is_whole(schedule, problem):
            proposal = replace(proposal, periods_left=len(schedule))
        stuck = problem.short(problem.missing) & (not schedule.runs)
        if learner := self.learning.learner:
            if not abilities_of(planner).allows_probes:
                return proposal
            may_give_up = situation.availability.is_whole and not (stuck & situation.retrying).any()
            if stuck.any() and may_give_up and (losers := _net_losers(problem, situation.probes)):
                return replace(proposal, hopeless=losers)
            stuck &= situation.availability.is_whole  # Probes cannot make up for a charger that is barred.
            return with_probes(proposal, request, learner, stuck=stuck, seed=self.seed)
        if stuck.any() and situation.availability.is_whole:
            alone = problem.model.alone()
            return replace(
                proposal, hopeless={int(s): why_unfilled(problem, s, alone) for s in problem.asking}
            )
        return proposal


def _differ(old_j: Floats, new_j: Floats) -> bool:
    return bool((np.abs(old_j - new_j) > _SAME_USE * new_j).any())


def _is_whole(schedule: Schedule, problem: Problem) -> bool:
    """Whether the schedule is the whole round, and not just the next period of it."""
    return len(schedule) > 1 or not problem.short(problem.missing - schedule.delivered(problem.model)).any()


def _most_urgent_first(schedule: Schedule, problem: Problem) -> Schedule:
    """The order of the sets is free, so a sensor that would soon fall below its floor need not wait."""
    if len(schedule.runs) < 2 or not problem.consumption.any():
        return schedule
    periods = (problem.stored - problem.floor) / np.maximum(problem.consumption, 1e-300)
    urgent = (problem.floor > 0) & (periods >= 0) & (periods < _URGENT_PERIODS)
    if not urgent.any():
        return schedule
    unserved = (schedule.gains(problem.model)[:, urgent] <= 0) @ np.exp(-2 * periods[urgent])
    return replace(schedule, runs=[schedule.runs[row] for row in np.argsort(unserved, kind="stable")])


def _net_losers(problem: Problem, probes: Ints) -> dict[int, Shortfall]:
    """The sensors that clearly harvest, and clearly use more than that. No probe would help them."""
    found = {}
    if isinstance(model := problem.model, Net):
        for sensor in problem.asking.tolist():
            on, energy = best_set(model.gross, problem.limits, sensor)
            doubt = _HOPE_SD * model.gross.forecast(on[None])[1][0, sensor]
            if doubt < energy < model.uses[sensor] - doubt * (probes[sensor] < _ENOUGH_PROBES):
                found[sensor] = Shortfall(float(model.uses[sensor]), energy)
    return found
