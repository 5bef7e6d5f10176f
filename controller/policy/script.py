"""A fixed sequence of sets, for a measurement campaign. It only proposes, so every limit still holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.config.tables.script import ScriptRow
from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Reason
from chargectl.controller.core.messages import Grounds, Proposal, Situation
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy

_BOARDS_ANSWER_S = 3.0  # At a start, the first row waits for at most min_dwell_s and this long.


@dataclass(frozen=True)
class Cut:
    """A charger that a row asked for, and that was off for all or part of a period."""

    row: int  # from 1
    charger: int
    reason: Reason
    limit: str | None  # the name of the set limit, if one was the reason


class Script(Policy):
    """Each call of `study` moves on by one period, so a daemon that is held up skips none of the script."""

    def __init__(self, testbed: Testbed, rows: Sequence[ScriptRow]) -> None:
        super().__init__(testbed)
        self.rows, self._ends = rows, np.cumsum([row.periods for row in rows])
        self._sets = [np.isin(testbed.charger_ids, row.on) for row in rows]
        self._patience = math.ceil((testbed.limits.min_dwell_s + _BOARDS_ANSWER_S) / testbed.control.period_s)
        self._proposed = 0
        self.periods = int(self._ends[-1])
        self.periods_run = 0
        self.gaps = 0  # periods with everything off, because the next one was not ready in time
        self.cuts: dict[Cut, int] = {}  # in how many periods each happened

    @property
    def rows_run(self) -> int:
        return int(np.searchsorted(self._ends, self.periods_run, side="right"))

    def study(self, situation: Situation) -> PlanRequest:
        """The first row waits for the boards and for min_dwell_s, so that a start does not cut it short."""
        unready = (
            situation.availability.barred.any() or (situation.availability.resting & self._sets[0]).any()
        )
        if not self._proposed and unready and self._patience:
            self._patience -= 1
        else:
            self._proposed += 1
        return super().study(situation)

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        """`periods_left` is 0, since there is nothing for the planner's thread to do."""
        row = int(np.searchsorted(self._ends, self._proposed))
        running = 0 < self._proposed <= self.periods
        return Proposal(
            on=self._sets[row] if running else np.zeros_like(self._sets[0]),
            by="script",
            grounds=Grounds.SCRIPT,
            script_row=row + 1 if running else None,
            knowledge=request.knowledge,
            periods_left=0,
        )

    def finished(self, core: Core, now: float) -> bool:
        """Call it once at each boundary. It takes note of the period that ends there."""
        if core.interlock.script_ended:
            return True
        if core.proposal and core.proposal.script_row:
            self.periods_run += 1
            self._note_cuts(core, core.proposal.script_row)
        elif self.periods_run:
            if core.proposal:  # We are past the last row, so some period was lost while we had no lease.
                return True
            self.gaps += 1
        return self.periods_run >= self.periods

    def _note_cuts(self, core: Core, row: int) -> None:
        interlock = core.interlock
        for charger in np.flatnonzero(self._sets[row - 1] & ~interlock.granted.on).tolist():
            reason, limit = Reason(interlock.granted.reasons[charger]), None
            if reason is Reason.SET_LIMIT:
                others = interlock.granted.on | core.relays.maybe_on
                others[charger] = False
                limit = interlock.limits.obstacle(others, charger)
            cut = Cut(row, charger, reason, limit)
            self.cuts[cut] = self.cuts.get(cut, 0) + 1
