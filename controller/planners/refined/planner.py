"""The stages of `refined`, and what it keeps between periods.

It starts from WGP's schedule, solves the covering LP and rounds its answer down, fills the rest greedily, and
shortens the result by local search. Last, it lowers the radiation and orders the periods. While a learned
model is in doubt, a set worth trying takes the place of that search.
"""

from dataclasses import replace

import numpy as np

from chargectl.controller.planners import wgp
from chargectl.controller.planners.phase_steps import alternatives_of
from chargectl.controller.planners.problem import Abilities, Deadline, Problem, Schedule, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.exploration import most_informative, worth_exploring
from chargectl.controller.planners.refined.greedy_fill import GreedyFill
from chargectl.controller.planners.refined.large import shortest_cover
from chargectl.controller.planners.refined.local_search import shorten
from chargectl.controller.planners.refined.polish import economise, order, thin_first
from chargectl.controller.planners.refined.relaxation import relax, round_up
from chargectl.controller.planners.refined.tabu_search import suits_tabu_search, tabu_search
from chargectl.controller.planners.search.climbing import is_large
from chargectl.controller.planners.search.covering import needs
from chargectl.controller.planners.search.set_sources import SetSource, set_source
from chargectl.controller.planners.sustain.planner import SustainPlanner
from chargectl.model.net_energy import gross_of
from chargectl.model.radio import Coherent

_WGP_RUNS = 100  # WGP always gets this far, so that a short schedule is never worse than WGP's
_WGP_CELLS_A_SECOND = 2e8  # WGP gets through this many chargers² x sensors, as measured on large testbeds
_LONG_PERIODS = 60  # in a longer schedule, rounding loses little and the LP does most of the work
_ASCENT_FROM_CHARGERS = 100  # with fewer, too much is lost in rounding the gradient ascent's answer
_UNFILLED = 1e-6  # a larger shortfall is more than rounding
_SINGLE_PRECISION = 1e-4  # a ceiling from the rough model is out by at most this share
_PRICE_FLOOR = 0.02  # this share of the LP's prices is spread over all sensors, so that none is neglected

# Each stage gets a share of the time that is left when it starts.
_WGP_SHARE = 0.3
_OWN_START_SHARE = 0.35
_FILLING_SHARE = 0.2
_REPLANNING_SHARE = 0.2  # all the later stages get only this while the last plan still holds
_SEARCH_SHARE = 0.9  # the LP and the local search get this, and the rest is for saving energy and ordering
_LARGE_SEARCH_SHARE = 0.97  # on a large testbed, only the ordering follows
_LP_SHARE = 0.7  # the rest of the search's time is for rounding and the local search
_ECONOMY_SHARE = 0.8

_WGP_LATE = "WGP could not finish within its share of the budget, so its length is not given."


class Refined:
    abilities = Abilities(chooses_steps=True)

    def __init__(self) -> None:
        self._forget(width=0)

    def _forget(self, width: int) -> None:
        self._width = width  # the columns in each kept set, which change when phase steps come or go
        self._runs: list[SetRun] = []
        self._last: Problem | None = None
        self._sustain = SustainPlanner()

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        if len(problem.on) != self._width:
            self._forget(len(problem.on))
        if problem.goal == "sustain":
            return self._sustain.plan(problem, deadline)
        rng = problem.rng()
        if is_large(problem.model) and len(problem.asking):
            return self._plan_large(problem, deadline, rng)
        source = _source(problem, rng) if len(problem.asking) else None
        if source is None or not len(source.sensors):
            self._runs = []
            return Schedule()
        scarcity = 1 / source.ceiling
        bound, prices = round_up(scarcity.max()), scarcity
        runs, wgp_in_budget = self._start(problem, deadline)
        cover = Cover.of(runs, source)
        wgp_periods = _length_if_whole(cover) if wgp_in_budget else None
        climbs_steps = not source.exhaustive and alternatives_of(problem) is not None
        if _suits_ascent(problem) or (climbs_steps and wgp_in_budget is not None):
            own = Cover.of(_own_start(problem, bound, deadline.share(_OWN_START_SHARE), rng), source)
            cover = min(cover, own, key=len) if _length_if_whole(cover) else own
        cover = cover.fill(source, scarcity, deadline.share(_FILLING_SHARE))
        promised = sum(run.periods for run in self._runs) - 1
        if self._last and self._last.model is problem.model and len(cover) <= promised:
            deadline = deadline.share(_REPLANNING_SHARE)

        working = deadline.share(_SEARCH_SHARE)
        worth_relaxing = len(cover) > bound and (source.exhaustive or len(cover) > _LONG_PERIODS)
        if worth_relaxing and (relaxed := relax(source, cover, working.share(_LP_SHARE))):
            bound = max(bound, relaxed.bound)
            prices = relaxed.prices + _PRICE_FLOOR * scarcity * relaxed.prices.sum() / scarcity.sum()
            cover = min(cover, relaxed.rounded_down.fill(source, prices, working), key=len)
            source.focus(prices)
        if (trial := worth_exploring(cover, problem, source, prices, deadline)) is not None:
            self._runs = [SetRun(trial, 1), *order(Cover.of(cover.runs(), source).runs(), trial, deadline)]
            return self._schedule(bound=bound, wgp_periods=wgp_periods, wgp_in_budget=wgp_in_budget)
        if climbs_steps and len(cover) <= _LONG_PERIODS and suits_tabu_search(cover):
            cover = tabu_search(cover, source, problem, prices=prices, bound=bound, deadline=working, rng=rng)
        else:
            cover = shorten(cover, source, prices=prices, bound=bound, deadline=working, rng=rng)
        if problem.next_only:
            cover = Cover.of(cover.runs(), source)
            start = most_informative(cover, problem, source) if problem.model.estimated else problem.on
            self._runs = thin_first(order(cover.runs(), start, deadline), problem, deadline)
        else:
            cover = economise(cover, source, problem.eirp_w, deadline.share(_ECONOMY_SHARE))
            self._runs = order(Cover.of(cover.runs(), source).runs(), problem.on, deadline)
        self._last = problem
        return self._schedule(bound=bound, wgp_periods=wgp_periods, wgp_in_budget=wgp_in_budget)

    def _plan_large(self, problem: Problem, deadline: Deadline, rng: np.random.Generator) -> Schedule:
        greedy = GreedyFill(problem, rng)
        if not len(greedy.need):
            self._runs = []
            return Schedule()
        runs, wgp_in_budget = self._start(problem, deadline)
        wgp_periods = _length_if_whole(greedy.cover(runs)) if wgp_in_budget else None
        bound = round_up(float((greedy.need / greedy.rough.ceiling()).max()) * (1 - _SINGLE_PRECISION))
        kept = [] if wgp_in_budget is False else [run for run in runs if run.periods]
        working = deadline.share(_LARGE_SEARCH_SHARE)
        cover = shortest_cover(greedy, kept, bound=bound, deadline=working, rng=rng)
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
        """What is left of the last plan, with None; or else WGP's runs, with whether WGP finished."""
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
            if problem.next_only:  # WGP is a poor start with steps, and here nobody wants its length
                return [], False
            problem = replace(problem, limits=problem.limits.without(columns.steps > 0))
        for run in wgp.runs(replace(problem, next_only=False), allowance):
            runs.append(run)
            if allowance.passed() and (large or problem.next_only or len(runs) > _WGP_RUNS):
                return runs, False
        return runs, True


def _own_start(problem: Problem, bound: int, deadline: Deadline, rng: np.random.Generator) -> list[SetRun]:
    """A start for where WGP's is poor: with many chargers, or with phase steps, which WGP does not use."""
    greedy = GreedyFill(problem, rng)
    if _suits_ascent(problem):
        return shortest_cover(greedy, [], bound=bound, deadline=deadline, rng=rng).runs()
    return greedy.fill(greedy.cover([]), deadline).runs()


def _suits_ascent(problem: Problem) -> bool:
    return (
        isinstance(gross_of(problem.model), Coherent)
        and problem.model.chargers >= _ASCENT_FROM_CHARGERS
        and not problem.next_only
    )


def _length_if_whole(cover: Cover) -> int | None:
    return None if (cover.short() > _UNFILLED).any() else len(cover)


def _source(problem: Problem, rng: np.random.Generator) -> SetSource:
    need_j = needs(problem)[problem.asking]
    least_j = need_j / problem.max_periods
    return set_source(problem, problem.asking, need_j=need_j, least_j=least_j, enough_j=least_j, rng=rng)
