"""The steps of `refined`, and what it keeps between periods."""

from dataclasses import replace

import numpy as np

from chargectl.controller.planners import wgp
from chargectl.controller.planners.listing import MAX_CELLS
from chargectl.controller.planners.problem import Deadline, Problem, Run, Schedule
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.finish import economise, most_telling, order, thin_first
from chargectl.controller.planners.refined.relaxation import Relaxation, relax, round_up
from chargectl.controller.planners.refined.search import shorten
from chargectl.controller.planners.refined.sources import Climbed, Columns, Listed, Source
from chargectl.model.arrays import Bools

_CELLS_A_SECOND = 4e6  # how large a list of all sets is worth making, for each second of budget
_WGP_RUNS = 100  # WGP always gets this far, so that a short schedule is never worse than its
_LONG = 60  # periods; past this, fractions of a period matter little and the LP does most of the work
_REPLANNING = 0.2  # of the budget, while the kept plan still holds


class Refined:
    def __init__(self) -> None:
        self._runs: list[Run] = []
        self._basis: Bools | None = None
        self._last: Problem | None = None

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        rng = problem.rng()
        source = _source(problem, rng) if len(problem.asking) else None
        if source is None or not len(source.sensors):
            self._runs = []
            return Schedule()
        scarcity = 1 / source.ceiling
        cover, wgp_periods = self._start(problem, source, deadline)
        promised = sum(run.periods for run in self._runs) - 1
        if self._last and self._last.model is problem.model and len(cover) <= promised:
            deadline = deadline.share(_REPLANNING)

        bound, prices = round_up(scarcity.max()), scarcity
        working = deadline.share(0.9)
        if len(cover) > bound and (relaxed := self._relax(problem, source, cover, working)):
            bound = max(bound, relaxed.bound)
            prices = relaxed.prices + 0.02 * scarcity * relaxed.prices.sum() / scarcity.sum()
            rounded = relaxed.rounded_down().fill(source, prices, working)
            cover = min(cover, rounded, key=len)
            source.focus(prices)
        cover = shorten(cover, source, prices, bound, working, rng)
        if problem.next_only:
            cover = Cover.of(cover.runs(), source)
            start = most_telling(cover, problem, source) if problem.model.estimated else problem.on
            self._runs = thin_first(order(cover.runs(), start, deadline), problem, deadline)
        else:
            cover = economise(cover, source, problem.eirp_w, deadline.share(0.8))
            self._runs = order(Cover.of(cover.runs(), source).runs(), problem.on, deadline)
        self._last = problem
        return Schedule(list(self._runs), bound, wgp_periods)

    def _start(self, problem: Problem, source: Source, deadline: Deadline) -> tuple[Cover, int | None]:
        """What is left of the last plan, or else WGP's, made whole. Also WGP's length, if it finished."""
        runs = [
            Run(on, periods - np.array_equal(on, problem.on))
            for on, periods in self._runs
            if problem.limits.permits(on)
        ]
        wgp_periods = None
        if not any(run.periods for run in runs):
            runs, allowance = [], deadline.share(0.3)
            for run in wgp.runs(replace(problem, next_only=False)):
                runs.append(run)
                if allowance.passed() and (problem.next_only or len(runs) > _WGP_RUNS):
                    break
            else:
                wgp_periods = sum(run.periods for run in runs)
        cover = Cover.of(runs, source)
        if (cover.short() > 1e-6).any():
            wgp_periods = None
        return cover.fill(source, 1 / source.ceiling, deadline.share(0.2)), wgp_periods

    def _relax(self, problem: Problem, source: Source, cover: Cover, deadline: Deadline) -> Relaxation | None:
        if isinstance(source, Climbed) and len(cover) <= _LONG:
            return None
        start = Columns(cover.sets, cover.shares)
        if self._basis is not None:
            kept = self._basis[problem.limits.permits(self._basis)]
            start = Columns(np.vstack([start.sets, kept]), np.vstack([start.shares, source.evaluate(kept)]))
        relaxed = relax(source, start, len(cover), deadline.share(0.7))
        if relaxed:
            self._basis = relaxed.columns.sets[relaxed.counts > 0]
        return relaxed


def _source(problem: Problem, rng: np.random.Generator) -> Source:
    affordable = min(MAX_CELLS, max(1 << 19, _CELLS_A_SECOND * problem.budget_s))
    if problem.model.name == "table" or problem.model.set_count() * len(problem.asking) <= affordable:
        return Listed(problem)
    return Climbed(problem, rng)
