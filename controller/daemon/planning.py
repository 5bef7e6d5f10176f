"""Learning and planning ahead of the boundary, on other threads, so that they can delay nothing."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace

from chargectl.config.errors import PlannerError
from chargectl.controller.core.messages import Proposal, Situation, Trouble
from chargectl.controller.daemon.worker import Result, Worker
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.learning import Learning
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.words import duration
from chargectl.drivers.clock import Clock

_MARGIN_S = 0.02  # for a hand-over between threads
_OVERRUN_SHARE = 0.1  # a planner may be late by this share of its budget
_STUDY_ALLOWANCE = 1.3  # learning is allowed this many times as long as its slowest recent pass
_LONGEST_LEAD_PERIODS = 0.8  # this leaves time to confirm and announce the period before
_HUNG_AFTER_PERIODS, _HUNG_AFTER_S = 2, 3.0  # whichever is longer


@dataclass
class _Job:
    boundary: float
    stand_in: Proposal | None = None
    proposal: Proposal | None = None


class PlanningWorker:
    """Each period, it learns (a "study"), has WGP make a stand-in answer, and then asks the planner.

    The stand-in's answer is used if the planner is late or raises.
    """

    def __init__(self, policy: Policy, clock: Clock) -> None:
        control = policy.testbed.control
        self.policy, self._clock = policy, clock
        self._period_s, self._budget_s = control.period_s, min(control.budget_s, control.period_s / 2)
        self._learner, self._planner = Worker("learner"), Worker("planner")
        self._studies = deque([0.0], maxlen=8)  # how long each of the last few took
        self._pending: tuple[_Job, Future[None]] | None = None
        self._learning_since: float | None = None
        self._closing = False
        self.planning_s = 0.0

    @property
    def busy(self) -> bool:
        return self._pending is not None

    @property
    def lead_s(self) -> float:
        """How long before a boundary the planning for it must begin."""
        needed_s = self._budget_s + _STUDY_ALLOWANCE * max(self._studies.copy()) + 2 * _MARGIN_S
        return min(needed_s, _LONGEST_LEAD_PERIODS * self._period_s)

    def begin(self, situation: Situation, boundary: float) -> None:
        job = _Job(boundary)
        self._pending = job, self.between_studies(lambda _: self._study(job, situation))

    def take(self) -> Proposal | None:
        """The best answer so far. If there is none yet, the work goes on for the next boundary."""
        if self._pending is None or not self._pending[1].done():
            return None
        (job, study), self._pending = self._pending, None
        study.result()  # an error here is a bug of ours, and ends the daemon with everything off
        return job.proposal or job.stand_in

    def between_studies(self, job: Callable[[Learning], Result]) -> Future[Result]:
        """Run `job` on the learner's thread, which alone may touch what has been learned."""

        def timed() -> Result:
            self._learning_since = self._clock()
            try:
                return job(self.policy.learning)
            finally:
                self._learning_since = None

        return self._learner.submit(timed)

    def faults(self) -> Faults:
        since, patience_s = self._learning_since, max(_HUNG_AFTER_PERIODS * self._period_s, _HUNG_AFTER_S)
        if since is None or self._clock() - since <= patience_s:
            return {}
        text = (
            f"the learner has not answered within {duration(patience_s)}, so nothing is planned. "
            "If that lasts, restart the daemon; on a large testbed, lengthen period_s"
        )
        return {(FaultKind.LEARNER, ""): text}

    def close(self) -> None:
        self._closing = True
        self._learner.close(5)
        self._planner.close(1)

    def _study(self, job: _Job, situation: Situation) -> None:
        started = self._clock()
        request = self.policy.study(situation)
        stand_in = self.policy.stand_in(request)
        if stand_in.periods_left == 0:  # there is nothing to plan
            job.proposal = stand_in
        else:
            job.stand_in = replace(stand_in, trouble=Trouble())
            if not self._planner.backlog:
                self._planner.submit(lambda: self._plan(job, request, stand_in, started))
        self._studies.append(self._clock() - started)

    def _plan(self, job: _Job, request: PlanRequest, stand_in: Proposal, started: float) -> None:
        end = min(self._clock() + self._budget_s, job.boundary - _MARGIN_S - _OVERRUN_SHARE * self._budget_s)
        deadline = Deadline(lambda: math.inf if self._closing else self._clock(), end)
        try:
            proposal = self.policy.propose(request, deadline)
        except Exception as error:
            problem = error.problem if isinstance(error, PlannerError) else f"raised {error!r}"
            proposal = replace(stand_in, trouble=Trouble(problem))
        job.proposal, self.planning_s = proposal, self._clock() - started
        if proposal.periods_left is None:
            job.proposal = replace(
                proposal, periods_left=self.policy.periods_left(request, deadline.share(0.5))
            )
