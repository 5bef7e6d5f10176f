"""Learning and planning ahead of the boundary, on other threads, so that they can delay nothing."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace

from chargectl.controller.core.messages import Proposal, Situation
from chargectl.controller.daemon.worker import Result, Worker
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy

_MARGIN_S = 0.02


@dataclass
class _Job:
    boundary: float
    stand_in: Proposal | None = None
    proposal: Proposal | None = None


class PlanningWorker:
    """WGP's answer is always made first, in case the planner's is late."""

    def __init__(self, policy: Policy, clock: Callable[[], float]) -> None:
        control = policy.testbed.control
        self.policy, self._clock = policy, clock
        self._period_s, self._budget_s = control.period_s, min(control.budget_s, control.period_s / 2)
        self._student, self._planner = Worker("learner"), Worker("planner")
        self._studies = deque([0.0], maxlen=8)  # how long each of the last few took
        self._pending: tuple[_Job, Future[None]] | None = None
        self._closing = False
        self.planning_s = 0.0

    @property
    def busy(self) -> bool:
        return self._pending is not None

    @property
    def lead_s(self) -> float:
        """How long before a boundary to begin."""
        return min(self._budget_s + 1.3 * max(self._studies.copy()) + 2 * _MARGIN_S, 0.8 * self._period_s)

    def begin(self, situation: Situation, boundary: float) -> None:
        job = _Job(boundary)
        self._pending = job, self._student.submit(lambda: self._study(job, situation))

    def take(self) -> Proposal | None:
        """The best answer so far. If there is none yet, the work goes on for the next boundary."""
        if self._pending is None or not self._pending[1].done():
            return None
        (job, study), self._pending = self._pending, None
        study.result()  # an error here is a bug of ours, and ends the daemon with everything off
        return job.proposal or job.stand_in

    def between_studies(self, job: Callable[[Policy], Result]) -> Future[Result]:
        return self._student.submit(lambda: job(self.policy))

    def close(self) -> None:
        self._closing = True
        self._student.close(5)
        self._planner.close(1)

    def _study(self, job: _Job, situation: Situation) -> None:
        started = self._clock()
        brief = self.policy.study(situation)
        job.stand_in = self.policy.stand_in(brief, "was late")
        self._studies.append(self._clock() - started)
        if not len(brief.problem.asking):
            job.proposal = replace(job.stand_in, by=self.policy.testbed.control.planner, trouble=None)
        elif not self._planner.backlog:
            self._planner.submit(lambda: self._plan(job, brief, started))

    def _plan(self, job: _Job, brief: PlanRequest, started: float) -> None:
        end = min(self._clock() + self._budget_s, job.boundary - _MARGIN_S - 0.1 * self._budget_s)
        deadline = Deadline(lambda: math.inf if self._closing else self._clock(), end)
        job.proposal = self.policy.propose(brief, deadline)
        self.planning_s = self._clock() - started
        job.proposal = self.policy.with_length(job.proposal, brief, deadline.share(0.5))
