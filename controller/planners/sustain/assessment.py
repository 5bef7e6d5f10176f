"""Solves the long-run problem for an `Outlook`: the load, whom to give up, and the least radiation.

The load and the mix are linear programs, solved by column generation. Sensors are given up greedily.
The work can be spread over several periods. Its steps are generators, which yield when time is up.
"""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from chargectl.controller.planners.phase_steps import alternatives_of
from chargectl.controller.planners.problem import NEVER, Deadline, Problem
from chargectl.controller.planners.search.mix_program import Aim, MixProgram, Solution
from chargectl.controller.planners.search.reach import best_set
from chargectl.controller.planners.search.set_sources import set_source
from chargectl.controller.planners.sustain.outlook import Outlook, Shortfall
from chargectl.model.arrays import Bools

Result = TypeVar("Result")
Steps = Generator[None, None, Result]

_PROMISING_SETS = 256  # an outlook offers this many sets to the steering, beside those of its mix
_ROUNDING = 1e-7
_FEEBLE = 1e-5  # a sensor that can get no more than this share of its consumption is out of reach
_AMPLE = 4  # if no single charger gives a sensor this many times its consumption, its best set is sought
_CANDIDATES = 3  # this many of the most demanding sensors are each tried as the one to give up
_FEW_SENSORS = 64  # among more, the most demanding are given up several at a time
_TAKEN_BACK = 0.95  # a sensor is taken back only below this share of the limit, or it would come and go


@dataclass(frozen=True, kw_only=True)
class Options:
    """How thorough to be, and how quick to give up."""

    most_load: float = 1.0
    roomy_load: float = 0.0  # below this load, a lower one is not looked for
    rounds: int = 10**6  # how often each program may look for better sets
    optimism_sd: float = 0.0  # an estimated harvest is raised by this much before a sensor is given up
    known_sets: Bools | None = None
    given_up: frozenset[int] = field(default_factory=frozenset)
    tries_without_limits: bool = False  # to find out whether a sensor is given up on account of them


class Assessment:
    def __init__(self, problem: Problem, options: Options) -> None:
        """Sensors whose stored energy is unknown take no part."""
        self._problem, self._options = problem, options
        self._deadline = self._search_until = NEVER
        self._converged = True
        self._steps = self._assess()

    def advance(self, deadline: Deadline) -> Outlook | None:
        """Work until the deadline, and return the outlook once it is ready."""
        self._deadline = deadline
        try:
            next(self._steps)
        except StopIteration as end:
            outlook: Outlook = end.value
            return outlook
        return None

    def finish(self, search_until: Deadline) -> Outlook:
        """In one go. Better sets are looked for only until the deadline."""
        self._search_until = search_until
        outlook = self.advance(NEVER)
        assert outlook is not None, "there is no deadline to yield to"
        return outlook

    def _assess(self) -> Steps[Outlook]:
        problem, options = self._problem, self._options
        uses = problem.consumption * ~np.isnan(problem.stored)
        self._most_j = np.maximum(problem.capacity - problem.floor, uses)
        self._source = source = set_source(
            problem,
            np.arange(len(uses)),
            need_j=self._most_j,
            least_j=np.zeros_like(uses),
            enough_j=_AMPLE * uses,
            rng=problem.rng(),
        )
        columns, rows = source.anchors
        anchors, best_j = columns.sets[rows], columns.shares[rows, source.sensors] * self._most_j
        self._per_joule = np.divide(1, uses, out=np.zeros_like(uses), where=uses > 0)
        served = (uses > 0) & (best_j > _FEEBLE * uses)
        start = [anchors[served], problem.limits.trim(np.ones_like(problem.on), problem.eirp_w)[None]]
        if options.known_sets is not None:
            start.append(options.known_sets[problem.limits.permits(options.known_sets)])
        self._program = self._new_program(np.unique(np.vstack(start), axis=0), optimism_sd=0)
        self._program.require(served)

        whole = yield from self._optimise(enough=options.roomy_load, share=0.5)
        proven = self._source.exhaustive and self._converged
        given_up = {int(s): Shortfall(uses[s], 0.0, np.inf) for s in np.flatnonzero((uses > 0) & ~served)}
        kept, least = served, whole
        if whole.value > options.most_load * (_TAKEN_BACK if options.given_up else 1) + _ROUNDING:
            loads = yield from self._give_up(served)
            freed = yield from self._kept_without_limits(frozenset(loads))
            for sensor, load in loads.items():
                at_most = best_set(problem.model, problem.limits, sensor)[1] * problem.duty
                given_up[sensor] = Shortfall(uses[sensor], at_most, load, sensor in freed)
            kept = served & ~np.isin(np.arange(len(uses)), list(loads))
            self._program.require(kept)
            least = yield from self._optimise(enough=options.roomy_load, share=0.3)
        most_load, load = max(least.value * (1 + 10 * _ROUNDING), 1.0), whole.value
        if whole.resting_matters and load <= 1 and not options.roomy_load:
            # Chargers can rest in the spare periods, so the load is only the share with something on.
            self._program.aim_at(Aim.PERIODS, most_load)
            load = (yield from self._optimise(share=0.3)).value
        self._program.aim_at(Aim.RADIATION, most_load)
        mix = yield from self._optimise(share=1.0)

        used, prices = mix.shares > _ROUNDING, mix.prices * self._per_joule
        sets = self._program.sets[: len(used)][used]
        promising = self._program.sets[-_PROMISING_SETS:]
        if self._source.exhaustive:
            per_share = prices * self._most_j
            promising = source.most_valuable(
                per_share, mix.charger_costs, count=_PROMISING_SETS, starts=sets, deadline=NEVER
            ).sets
        out_of_reach = (uses > 0) & ~served
        return Outlook(
            load=np.inf if out_of_reach.any() else load,
            proven=proven or bool(out_of_reach.any()),
            limiting=out_of_reach * 1.0 if out_of_reach.any() else whole.prices / (whole.value or 1),
            resting_matters=whole.resting_matters and (whole.value > 1 or mix.resting_matters),
            given_up=dict(sorted(given_up.items())),
            kept_load=least.value,
            sets=sets,
            shares=mix.shares[used],
            harvest_j=mix.shares[used] @ (self._source.evaluate(sets) * self._most_j),
            prices=prices,
            promising=promising,
        )

    def _kept_without_limits(self, given_up: frozenset[int]) -> Steps[frozenset[int]]:
        problem, limits = self._problem, self._problem.limits
        if not (given_up and self._options.tries_without_limits and (limits.binding or problem.duty < 1)):
            return frozenset()
        unlimited = Assessment(
            replace(problem, limits=replace(limits, room=limits.room + np.inf), duty=1.0),
            replace(self._options, given_up=given_up, tries_without_limits=False),
        )
        while (outlook := unlimited.advance(self._deadline)) is None:
            yield
        return given_up.difference(outlook.given_up)

    def _new_program(self, sets: Bools, optimism_sd: float) -> MixProgram:
        problem, energy = self._problem, (self._source.evaluate(sets) * self._most_j)
        if optimism_sd:
            energy = np.minimum(energy + optimism_sd * problem.model.forecast(sets)[1], self._most_j)
        columns = alternatives_of(problem)
        program = MixProgram(
            len(problem.capacity), problem.eirp_w, problem.duty, columns.owners if columns else None
        )
        program.add(sets, energy * self._per_joule)
        return program

    def _solve(self, program: MixProgram) -> Steps[Solution]:
        while self._deadline.passed() or (solution := program.solve(self._deadline)) is None:
            yield
        return solution

    def _optimise(self, *, share: float, enough: float = -np.inf) -> Steps[Solution]:
        """Column generation, for that share of the time for searching."""
        program, until = self._program, self._search_until.share(share)
        for _ in range(self._options.rounds):
            solution = yield from self._solve(program)
            self._converged = not solution.prices.any()
            if (
                self._converged
                or solution.value <= enough
                or (until.passed() and not self._source.exhaustive)
            ):
                return solution
            deadline = min(self._deadline, until, key=Deadline.left)
            self._converged = not program.grow(
                solution, self._source, self._most_j * self._per_joule, deadline
            )[0]
            if self._converged and (self._source.exhaustive or until.left() == np.inf):
                return solution
        return (yield from self._solve(program))

    def _give_up(self, served: Bools) -> Steps[dict[int, float]]:
        """As few sensors as we can find whose going brings the load within its limit.

        Returns for each the load that there would be with it.
        """
        options, kept = self._options, served.copy()
        kept[list(options.given_up)] = False
        doubt = options.optimism_sd * self._problem.model.estimated

        def load_of(sensors: Bools, *, search: bool) -> Steps[Solution]:
            self._program.require(sensors)
            if search or not doubt:
                solution = yield from (self._optimise(share=0.1) if search else self._solve(self._program))
            if doubt:
                hopeful = self._new_program(self._program.sets, doubt)
                hopeful.require(sensors)
                solution = yield from self._solve(hopeful)
            return solution

        everyone = np.arange(len(kept))
        while (solution := (yield from load_of(kept, search=True))).value > options.most_load + _ROUNDING:
            demanding = np.argsort(-solution.prices)[: np.count_nonzero(solution.prices > _ROUNDING)]
            if kept.sum() > _FEW_SENSORS:
                excess = 1 - options.most_load / solution.value
                kept[demanding[: max(1, int(len(demanding) * excess / 2))]] = False
                continue
            loads = []
            for sensor in demanding[:_CANDIDATES]:
                loads.append((yield from load_of(kept & (everyone != sensor), search=False)).value)
            kept[demanding[int(np.argmin(loads))]] = False
        loads_with = {}
        for sensor in np.flatnonzero(served & ~kept).tolist():
            limit = options.most_load * (_TAKEN_BACK if sensor in options.given_up else 1)
            load = (yield from load_of(kept | (everyone == sensor), search=self._source.exhaustive)).value
            if load <= limit + _ROUNDING:
                kept[sensor] = True
            else:
                loads_with[sensor] = load
        return loads_with
