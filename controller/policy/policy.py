"""The interface of a policy: learn from a situation, then propose a set. It may run on another thread."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.core.messages import Proposal, Situation
from chargectl.controller.planners.problem import NEVER, Deadline
from chargectl.controller.policy.learning import Learning
from chargectl.model.arrays import Bools
from chargectl.model.limits import SetLimits


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
    """All that a proposal is made from. It does not change, so a late planner can keep it."""

    situation: Situation
    knowledge: Knowledge
    limits: SetLimits  # the situation's, without the chargers that the learner has left out
    left_out: Bools  # those chargers
    retest: int | None = None  # a doubted charger that is due to be tried alone


class Policy(ABC):
    def __init__(self, testbed: Testbed, seed: int = 0) -> None:
        self.testbed, self.seed = testbed, seed
        self.learning = Learning(testbed)

    def study(self, situation: Situation) -> PlanRequest:
        """Learn from the situation. This is called once for each, in order, and never concurrently."""
        self.learning.allow_for_noise(situation.noise_j)
        self.learning.observe(situation.observations)
        return PlanRequest(
            situation=situation,
            knowledge=self.learning.knowledge,
            limits=situation.limits.without(left_out := self.learning.left_out(situation)),
            left_out=left_out,
            retest=self.learning.next_retest(situation),
        )

    @abstractmethod
    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        """Raises PlannerError if the planner does."""

    def stand_in(self, request: PlanRequest) -> Proposal:
        """A quick answer that needs no planner, for a daemon whose planner is late or raises."""
        return self.propose(request, NEVER)

    def periods_left(self, request: PlanRequest, deadline: Deadline) -> int | None:
        """An estimate for the status, where the proposal has none."""
        return None
