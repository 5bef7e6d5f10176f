"""WGP, Algorithm 1 of Ma, Wu, Zhang and Lu (WCNC 2018), with one guard that makes it end."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chargectl.controller.planners.problem import (
    AT_ONCE,
    FULL_TOLERANCE,
    NEVER,
    Abilities,
    Deadline,
    Problem,
    Schedule,
    SetRun,
    periods_until_one_fills,
)
from chargectl.controller.planners.search.climbing import climb_in_bulk, is_large
from chargectl.model.arrays import Bools, Floats
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

_TIE = 1e-9  # weights this close are equal, whatever order they were summed in
_RISE = 1e-12  # a smaller relative rise of the total is rounding
_RETREAT = 4  # `periods_unchanged` divides its step by this after overshooting; above 2, so that it ends

Picks = tuple[int, ...]


class Wgp:
    """Deterministic, so it takes the time that it needs. Only on a large testbed does the budget end it."""

    abilities = Abilities(repeatable=True)

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        schedule = Schedule()
        for run in runs(problem, deadline):
            if is_large(problem.model) and deadline.passed() and not problem.next_only:
                return _completed_greedily(schedule, problem)
            schedule.append(*run)
        schedule.wgp_in_budget = not deadline.passed()
        if not schedule.wgp_in_budget:
            schedule.notes.append("WGP could not finish within the budget, and took the time that it needed.")
        return schedule


def _completed_greedily(begun: Schedule, problem: Problem) -> Schedule:
    # This is imported late because `refined` itself imports this module.
    from chargectl.controller.planners.refined.greedy_fill import GreedyFill

    rest = replace(problem, missing=problem.missing - begun.delivered(problem.model))
    greedy = GreedyFill(rest, problem.rng())
    note = (
        f"WGP could not finish within the budget: it planned {len(begun)} of these periods, and a quicker "
        "search the rest. For WGP's own schedule, raise --budget."
    )
    return Schedule(
        begun.runs + greedy.fill(greedy.cover([]), AT_ONCE).runs(), wgp_in_budget=False, notes=[note]
    )


def first_set(problem: Problem) -> Bools:
    for run in runs(problem, AT_ONCE):
        return run.on
    return np.zeros(problem.model.chargers, bool)


def runs(problem: Problem, deadline: Deadline = NEVER) -> Iterator[SetRun]:
    """WGP's periods, until everyone is full, nothing helps, or the horizon is reached.

    On a large testbed, a set that is not complete by the deadline is completed by `climb_in_bulk`.
    """
    deadline = deadline if is_large(problem.model) else NEVER
    missing, left = problem.missing.copy(), problem.horizon
    alone = problem.model.alone() * problem.limits.addable(np.zeros_like(problem.on))[:, None]
    while left and len(short := np.flatnonzero(problem.short(missing))):
        stage = _Stage(problem.only(short).model, alone[:, short], problem.limits, deadline)
        needs, slack = missing[short], FULL_TOLERANCE * problem.capacity[short]
        previous: Picks = ()
        while left and (needs > slack).all():
            picks = stage.minimum_cover(needs)
            if not picks:
                return
            on, gain = stage.complete(picks)
            periods = 1
            if picks == previous:
                most = min(left, periods_until_one_fills(needs, gain, slack))
                periods = stage.periods_unchanged(picks, needs, gain, most)
            yield SetRun(on, periods)
            needs, left, previous = needs - periods * gain, left - periods, picks
        missing[short] = needs


class _Stage:
    """The periods during which the same sensors are short. The model holds only those."""

    def __init__(self, model: Model, alone: Floats, limits: SetLimits, deadline: Deadline) -> None:
        self._model, self._limits, self._deadline = model, limits, deadline
        self._solo = alone.sum(axis=1)
        self._links = np.nonzero(alone > 0)
        self._sets: dict[frozenset[int], tuple[Bools, Floats]] = {}

    def minimum_cover(self, missing: Floats) -> Picks:
        """The paper's MCS: the heaviest candidates that share no sensor, in the order taken."""
        chargers, sensors = self._links
        picks: list[int] = []
        on = np.zeros(len(self._solo), bool)
        while len(chargers):
            shares = missing[sensors] / np.bincount(sensors)[sensors]
            weights = np.bincount(chargers, shares, len(on))
            tied = (weights >= weights.max() * (1 - _TIE)).nonzero()[0]
            if len(tied) > 1:
                tied = tied[self._solo[tied] >= self._solo[tied].max() * (1 - _TIE)]
            picks.append(int(tied[0]))
            on[tied[0]] = True
            served = np.zeros(len(missing), bool)
            served[sensors[chargers == tied[0]]] = True
            free = self._limits.addable(on)
            free[chargers[served[sensors]]] = False
            keep = free[chargers]
            chargers, sensors = chargers[keep], sensors[keep]
        return tuple(picks)

    def complete(self, picks: Picks) -> tuple[Bools, Floats]:
        """Add chargers while the total rises. Returns the set and what it gives."""
        key = frozenset(picks)
        if key not in self._sets:
            on = np.zeros(len(self._solo), bool)
            on[list(picks)] = True
            total = self._model.energy(on[None]).sum()
            while len(off := np.flatnonzero(self._limits.addable(on))):
                if self._deadline.passed():
                    on = self._completed_in_bulk(on)
                    break
                totals = self._model.flips(on, off).sum(axis=1)
                best = totals.argmax()
                if totals[best] <= total * (1 + _RISE):
                    break
                on[off[best]], total = True, totals[best]
            gain = self._model.energy(on[None])[0]
            if not gain.any():  # waves from out of range can cancel a whole set
                on = np.arange(len(on)) == self._solo.argmax()
                gain = self._model.flips(np.zeros_like(on), np.flatnonzero(on))[0]
            self._sets[key] = on, gain
        return self._sets[key]

    def _completed_in_bulk(self, on: Bools) -> Bools:
        alike, rng = np.ones(self._model.sensors), np.random.default_rng(0)
        return climb_in_bulk(
            self._model.rough(), self._limits, on, cap=alike * np.inf, weights=alike, rng=rng
        )

    def periods_unchanged(self, picks: Picks, missing: Floats, gain: Floats, most: int) -> int:
        """Weights are linear in time, so picks that hold at both ends of a span hold all through it."""
        periods, step = 1, 1
        while step:
            ahead = periods + step
            if ahead <= most and self.minimum_cover(missing - (ahead - 1) * gain) == picks:
                periods, step = ahead, step * 2
            else:
                step //= _RETREAT
        return periods
