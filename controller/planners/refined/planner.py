"""The steps of `refined`, and what it keeps between periods."""

from dataclasses import replace

import numpy as np

from chargectl.controller.planners import wgp
from chargectl.controller.planners.phase_steps import alternatives_of
from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.greedy_fill import Filler
from chargectl.controller.planners.refined.large import shortest_cover
from chargectl.controller.planners.refined.local_search import shorten
from chargectl.controller.planners.refined.polish import economise, most_telling, order, thin_first
from chargectl.controller.planners.refined.relaxation import Relaxation, relax, round_up
from chargectl.controller.planners.refined.tabu_search import retune, suits_retuning
from chargectl.controller.planners.search.climbing import is_large
from chargectl.controller.planners.search.covering import needs
from chargectl.controller.planners.search.set_sources import Columns, SetSource, set_source
from chargectl.controller.planners.sustain.planner import Sustainer
from chargectl.model.arrays import Bools
from chargectl.model.net_energy import gross_of
from chargectl.model.radio import Coherent

_WGP_RUNS = 100  # WGP always gets this far, so that a short schedule is never worse than its
_LONG = 60  # periods; past this, fractions of a period matter little and the LP does most of the work
_REPLANNING = 0.2  # of the budget, while the kept plan still holds
_WGP_CELLS_A_SECOND = 2e8  # chargers² x sensors that WGP gets through, as measured on large testbeds
_ASCENT_FROM = 100  # chargers; with fewer, too much is lost in rounding the chances
_UNFILLED = 1e-6  # a shortfall that is more than rounding
_SINGLE_PRECISION = 1e-4  # the most by which a ceiling from the rough model is out
_PRICE_FLOOR = 0.02  # of the LP's prices, spread over all sensors so that the search neglects none
# Each step's share of the time that is left when it starts.
_WGP_SHARE = 0.3  # it is only the starting point
_FILLING_SHARE = 0.2  # improving the sets that make that whole
_FRESH_SHARE = 0.4  # a start that uses phase steps
_SEARCH_SHARE = 0.9  # all that shortens the schedule; the rest is for economy and order
_LARGE_SHARE = 0.97  # the same on a large testbed, where only the order follows
_ASCENT_SHARE = 0.4  # of the search, for a better start where there are many chargers
_LP_SHARE = 0.7  # of the search, which leaves time to round its answer
_ECONOMY_SHARE = 0.8  # ordering is quick

_WGP_LATE = "WGP could not finish within its share of the budget, so its length is not given."


class Refined:
    abilities = Abilities(chooses_steps=True)

    def __init__(self) -> None:
        self._forget(width=0)

    def _forget(self, width: int) -> None:
        self._width = width  # of the sets that are kept; it changes as phase steps come into use, or go
        self._runs: list[SetRun] = []
        self._basis: Bools | None = None
        self._last: Problem | None = None
        self._sustainer = Sustainer()

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        if len(problem.on) != self._width:
            self._forget(len(problem.on))
        if problem.goal == "sustain":
            return self._sustainer.plan(problem, deadline)
        rng = problem.rng()
        if is_large(problem.model) and len(problem.asking):
            return self._plan_large(problem, deadline, rng)
        source = _source(problem, rng) if len(problem.asking) else None
        if source is None or not len(source.sensors):
            self._runs = []
            return Schedule()
        scarcity = 1 / source.ceiling
        runs, wgp_in_budget = self._start(problem, deadline)
        cover = Cover.of(runs, source)
        wgp_periods = _length_if_whole(cover) if wgp_in_budget else None
        tuning = not source.exhaustive and alternatives_of(problem) is not None
        if tuning and wgp_in_budget is not None:  # WGP uses no steps, so it is a poor start
            fresh = _fresh(problem, source, deadline.share(_FRESH_SHARE), rng)
            cover = min(cover, fresh, key=len) if wgp_periods else fresh
        cover = cover.fill(source, scarcity, deadline.share(_FILLING_SHARE))
        promised = sum(run.periods for run in self._runs) - 1
        if self._last and self._last.model is problem.model and len(cover) <= promised:
            deadline = deadline.share(_REPLANNING)

        bound, prices = round_up(scarcity.max()), scarcity
        working = deadline.share(_SEARCH_SHARE)
        if _suits_ascent(problem) and len(cover) > bound:
            ascended = shortest_cover(
                Filler(problem, rng), [], bound=bound, deadline=working.share(_ASCENT_SHARE), rng=rng
            )
            cover = min(cover, Cover.of(ascended.runs(), source).fill(source, prices, working), key=len)
        if len(cover) > bound and (relaxed := self._relax(problem, source, cover, working)):
            bound = max(bound, relaxed.bound)
            prices = relaxed.prices + _PRICE_FLOOR * scarcity * relaxed.prices.sum() / scarcity.sum()
            rounded = relaxed.rounded_down().fill(source, prices, working)
            cover = min(cover, rounded, key=len)
            source.focus(prices)
        if tuning and len(cover) <= _LONG and suits_retuning(cover):
            cover = retune(cover, source, problem, prices=prices, bound=bound, deadline=working, rng=rng)
        else:
            cover = shorten(cover, source, prices=prices, bound=bound, deadline=working, rng=rng)
        if problem.next_only:
            cover = Cover.of(cover.runs(), source)
            start = most_telling(cover, problem, source) if problem.model.estimated else problem.on
            self._runs = thin_first(order(cover.runs(), start, deadline), problem, deadline)
        else:
            cover = economise(cover, source, problem.eirp_w, deadline.share(_ECONOMY_SHARE))
            self._runs = order(Cover.of(cover.runs(), source).runs(), problem.on, deadline)
        self._last = problem
        return self._schedule(bound=bound, wgp_periods=wgp_periods, wgp_in_budget=wgp_in_budget)

    def _plan_large(self, problem: Problem, deadline: Deadline, rng: np.random.Generator) -> Schedule:
        filler = Filler(problem, rng)
        if not len(filler.need):
            self._runs = []
            return Schedule()
        runs, wgp_in_budget = self._start(problem, deadline)
        wgp_periods = _length_if_whole(filler.cover(runs)) if wgp_in_budget else None
        bound = round_up(float((filler.need / filler.rough.ceiling()).max()) * (1 - _SINGLE_PRECISION))
        kept = [] if wgp_in_budget is False else [run for run in runs if run.periods]
        if wgp_in_budget and alternatives_of(problem):  # WGP uses no steps, so it is a poor start
            kept = min(filler.cover(kept), filler.fill(filler.cover([]), deadline), key=len).runs()
        cover = shortest_cover(filler, kept, bound=bound, deadline=deadline.share(_LARGE_SHARE), rng=rng)
        self._runs = order(cover.runs(), problem.on, deadline)
        return self._schedule(bound=bound, wgp_periods=wgp_periods, wgp_in_budget=wgp_in_budget)

    def _schedule(self, *, bound: int, wgp_periods: int | None, wgp_in_budget: bool | None) -> Schedule:
        notes = [_WGP_LATE] if wgp_in_budget is False else []
        return Schedule(
            list(self._runs),
            lower_bound=bound,
            wgp_periods=wgp_periods,
            wgp_in_budget=wgp_in_budget,
            notes=notes,
        )

    def _start(self, problem: Problem, deadline: Deadline) -> tuple[list[SetRun], bool | None]:
        """What is left of the last plan, or else WGP's runs and whether it finished."""
        runs = [
            SetRun(on, periods - np.array_equal(on, problem.on))
            for on, periods in self._runs
            if problem.limits.permits(on)
        ]
        if any(run.periods for run in runs):
            return runs, None
        runs, allowance, large = [], deadline.share(_WGP_SHARE), is_large(problem.model)
        if large and problem.model.chargers**2 * len(problem.asking) > _WGP_CELLS_A_SECOND * allowance.left():
            return [], False
        if columns := alternatives_of(problem):
            if problem.next_only:  # its length is not wanted either
                return [], False
            problem = replace(problem, limits=problem.limits.without(columns.steps > 0))
        for run in wgp.runs(replace(problem, next_only=False), allowance):
            runs.append(run)
            if allowance.passed() and (large or problem.next_only or len(runs) > _WGP_RUNS):
                return runs, False
        return runs, True

    def _relax(
        self, problem: Problem, source: SetSource, cover: Cover, deadline: Deadline
    ) -> Relaxation | None:
        if not source.exhaustive and len(cover) <= _LONG:
            return None
        start = Columns(cover.sets, cover.shares)
        if self._basis is not None:
            kept = self._basis[problem.limits.permits(self._basis)]
            start = Columns(np.vstack([start.sets, kept]), np.vstack([start.shares, source.evaluate(kept)]))
        relaxed = relax(source, start, length=len(cover), deadline=deadline.share(_LP_SHARE))
        if relaxed:
            self._basis = relaxed.columns.sets
        return relaxed


def _fresh(problem: Problem, source: SetSource, deadline: Deadline, rng: np.random.Generator) -> Cover:
    """A cover from nothing, by climbs that are quick at any size and are made even when time is up."""
    filler = Filler(problem, rng)
    runs = filler.fill(filler.cover([]), deadline).runs()
    return Cover.of(runs, source).fill(source, 1 / source.ceiling, deadline)


def _suits_ascent(problem: Problem) -> bool:
    return (
        isinstance(gross_of(problem.model), Coherent)
        and problem.model.chargers >= _ASCENT_FROM
        and not problem.next_only
    )


def _length_if_whole(cover: Cover) -> int | None:
    return None if (cover.short() > _UNFILLED).any() else len(cover)


def _source(problem: Problem, rng: np.random.Generator) -> SetSource:
    need_j = needs(problem)[problem.asking]
    least_j = need_j / problem.max_periods
    return set_source(problem, problem.asking, need_j=need_j, least_j=least_j, enough_j=least_j, rng=rng)
