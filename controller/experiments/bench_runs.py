"""The two halves of each run of `ctl compare`: bringing the stores to like levels, and keeping the score."""

import math
from dataclasses import replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.messages import Proposal, Situation
from chargectl.controller.experiments.results import Row
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.fill import Fill
from chargectl.controller.policy.policy import PlanRequest
from chargectl.model import build

# Shares of the usable store. A round starts low, but not so low that a node goes dark and must be woken.
_START_OF_A_ROUND, _START_OF_A_LIFETIME, _ALIKE = 0.3, 0.8, 0.15
_LONGEST_LEVELLING_S = 3600.0
_PAST_FULL = 2.0  # A store may have to come down from this many times its capacity.
_STRAY_PERIODS = 10  # Levelling has this long, beside the time that the fullest store takes to drain.


def why_spoilt(core: Core, now: float) -> str | None:
    interlock = core.interlock
    reasons = {
        "a stop": core.stopped,
        "a hold, off hours or an input": (interlock.inhibited(now) | interlock.held(now, on=True)).any(),
        "a failed board": (core.relays.failed | core.relays.steps.failed).any(),
        "the loss of the broker or the lock": not (core.leader and (interlock.conditions.connected)),
        "a loss of the chargers' supply": core.outage.declared_for,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class Levelling(Fill):
    """Charges the stores that are below the starting level, while the others drain to it."""

    def __init__(self, testbed: Testbed, run_s: float | None) -> None:
        """`run_s` is the length of the run that follows, or None for a round."""
        control = testbed.control.model_copy(update={"goal": "sustain", "planner": "wgp"})
        super().__init__(testbed.model_copy(update={"control": control}))
        floor, capacity, drain_w = build.floors(testbed), build.capacities(testbed), build.drains(testbed)
        self._usable, self._run_s, self._periods = capacity - floor, run_s or 0.0, 0
        self._target = floor + self._usable * (_START_OF_A_LIFETIME if run_s else _START_OF_A_ROUND)
        draining_s = np.divide(
            _PAST_FULL * capacity - self._target, drain_w, out=0 * floor, where=drain_w > 0
        )
        self.longest_s = min(draining_s.max(), _LONGEST_LEVELLING_S) + _STRAY_PERIODS * control.period_s

    def study(self, situation: Situation) -> PlanRequest:
        missing = np.nan_to_num(np.maximum(self._target - situation.stored, 0)) * situation.asking
        return super().study(replace(situation, missing=missing, starving=situation.starving & (missing > 0)))

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        return replace(super().propose(request, deadline), by="level")

    def stand_in(self, request: PlanRequest) -> Proposal:
        return replace(super().stand_in(request), by="level")

    def finished(self, core: Core, now: float) -> bool:
        """It waits out any inhibit or fault, and any off hours that the run would meet."""
        meets_off_hours = (
            core.interlock.closures.next_start(now, np.ones_like(core.planned)) < now + self._run_s
        )
        if why_spoilt(core, now) or meets_off_hours or core.blind:
            return False
        self._periods += 1
        error = np.abs(core.estimates.reading - self._target) / self._usable
        is_level = core.estimates.fresh(now) & (error <= _ALIKE)
        return bool(is_level.all()) or self._periods * core.testbed.control.period_s > self.longest_s


class Scorer:
    """The daemon asks it at each boundary whether the run is over."""

    def __init__(self, testbed: Testbed, periods: int | None, max_periods: int) -> None:
        """With no `periods`, the run is a round."""
        self._is_round, self._most, self._periods = periods is None, periods or max_periods, -1
        count = len(testbed.sensors)
        self._start, self._lowest, self._highest = np.full((3, count), math.nan)
        self._down_s, self._before = np.zeros(count), (0.0, 0)
        self.spoilt: str | None = None
        self.row: Row = {}

    def finished(self, core: Core, now: float) -> bool:
        estimates, self._periods = core.estimates, self._periods + 1
        totals = float(core.totals.radiated_j(now).sum()), int(core.totals.switchings.sum())
        self._before = self._before if self._periods else totals
        levels = np.where(estimates.seen, estimates.reading / estimates.capacity, math.nan)
        self._start = np.where(np.isnan(self._start), levels, self._start)
        self._lowest, self._highest = np.fmin(self._lowest, levels), np.fmax(self._highest, levels)
        self._down_s += core.down(now) * core.testbed.control.period_s
        self.spoilt = why_spoilt(core, now) if self._periods else None
        is_over = self._periods >= self._most or (self._is_round and core.round_over(now))
        if is_over and not self.spoilt:
            down_s = np.where(estimates.seen, self._down_s, self._periods * core.testbed.control.period_s)
            complete = estimates.filled.all() if self._is_round else not down_s.any()
            self.row = {
                "finished": bool(complete and core.planned_periods),
                "periods": self._periods,
                "radiated_j": round(totals[0] - self._before[0], 3),
                "switchings": totals[1] - self._before[1] + int(core.relays.commanded.sum()),
                "lowest_level": round(
                    float(np.nan_to_num(self._highest if self._is_round else self._lowest).min()), 4
                ),
                "sensors_down": None if self._is_round else int((down_s > 0).sum()),
                "down_s": None if self._is_round else float(down_s.sum()),
                "computing_s": None,
                "layout": 0,
                "closed_loop": True,
                "planned_periods": core.planned_periods,
                "lowest_start": round(float(np.nan_to_num(self._start).min()), 4),
                "highest_start": round(float(np.nan_to_num(self._start).max()), 4),
            }
        return bool(is_over or self.spoilt)
