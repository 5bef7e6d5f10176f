"""`refined` under the goal `sustain`, by certainty-equivalent control.

Now and then it solves the long-run linear program again, whose answer is called the outlook. In each period
it chooses a set by that program's dual prices.
"""

from dataclasses import replace

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem, Schedule, SetRun
from chargectl.controller.planners.search.climbing import climb
from chargectl.controller.planners.search.listing import has_few_sets
from chargectl.controller.planners.sustain.assessment import Assessment, Options
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.planners.sustain.steering import Steering
from chargectl.model.arrays import Bools, Floats
from chargectl.model.radio import Model

_ASSESSING_SHARE = 0.6  # while an outlook is being worked out, it gets this share of each period's budget
_ROOMY_LOAD = 0.9  # a load this low gives nobody up, so no time is spent on lowering it further
_ROUNDS = 20  # column generation stops after this many, and the next outlook goes on from the sets found
_OPTIMISM_SD = 2.5  # a sensor is not given up if a harvest this much above the estimate would keep it

# Learning slows down, so an outlook lasts for a share of the periods so far, up to a limit.
_AGE_SHARE, _LONGEST_AGE_PERIODS = 0.1, 200
_CHANGED_USE = 0.25  # it is also out of date once a sensor's consumption changes by this share

# Finite stores cannot carry a load of nearly 1, so the limit on the load comes down if sensors keep falling.
# The strain is a count, which decays, of the periods in which one has fallen.
_MOST_STRAIN, _STRAIN_DECAY = 5.0, 0.95
_NEARLY_DOWN = 0.1  # a sensor has fallen once it is within this many periods' consumption of its floor
_LEARNING_PERIODS = 100  # until then, a fall on a learned model is put down to ignorance
_HIGH_LOAD = 0.8  # below this, the load is not the cause
_LOWERING = 0.97  # the new limit is this times the present load
_RECOVERY = 1e-4  # the limit rises again by this much each period


class SustainPlanner:
    def __init__(self, outlook: Outlook | None = None) -> None:
        self._outlook = outlook
        self._assessment: Assessment | None = None
        self._assessed: Problem | None = None
        self._periods = self._assessed_at = 0
        self._most_load, self._strain = 1.0, 0.0
        self._was_up: Bools | bool = False
        self._pool: tuple[Model, Outlook | None, Bools, Floats, Floats] | None = None

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        self._periods += 1
        lasting = problem.lasting or problem
        self._keep_outlook_current(lasting, deadline.share(_ASSESSING_SHARE))
        is_free = not problem.forced.any() and np.array_equal(problem.limits.usable, lasting.limits.usable)
        self._note_strain(lasting, self._kept(problem) & is_free)
        return Schedule([SetRun(self.steer(problem, deadline), 1)], outlook=self._outlook)

    def steer(self, problem: Problem, deadline: Deadline) -> Bools:
        """The next set, by the present outlook."""
        prices = self._outlook.prices if self._outlook else np.zeros(len(problem.stored))
        return self._best_set(problem, Steering(problem, prices, self._kept(problem)), deadline)

    def _kept(self, problem: Problem) -> Bools:
        kept = ~np.isnan(problem.stored)
        kept[list(self._outlook.given_up if self._outlook else ())] = False
        return kept

    def _keep_outlook_current(self, problem: Problem, deadline: Deadline) -> None:
        outlook, old = self._outlook, self._assessed
        if outlook and outlook.given_up and old and (problem.limits.usable & ~old.limits.usable).any():
            # A charger is back, so those that were given up for want of it are served again at once.
            self._outlook = outlook = replace(outlook, given_up={})
            self._assessment = self._assessed = None
        if self._assessment is None and self._is_out_of_date(problem):
            options = Options(
                most_load=self._most_load,
                roomy_load=_ROOMY_LOAD * self._most_load,
                rounds=_ROUNDS,
                optimism_sd=_OPTIMISM_SD if self._most_load >= 1 else 0.0,
                known_sets=outlook.sets if outlook else None,
                given_up=frozenset(outlook.given_up if outlook else ()),
                tries_without_limits=True,
            )
            self._assessment = Assessment(problem, options)
            self._assessed = problem
            self._assessed_at = self._periods
        if self._assessment and (outlook := self._assessment.advance(deadline)):
            self._outlook, self._assessment = outlook, None

    def _is_out_of_date(self, problem: Problem) -> bool:
        if (old := self._assessed) is None:
            return True
        age = self._periods - self._assessed_at
        if age > min(_AGE_SHARE * self._periods, _LONGEST_AGE_PERIODS):
            return True
        change = np.abs(problem.consumption - old.consumption)
        return (
            bool(
                (change > _CHANGED_USE * np.maximum(problem.consumption, old.consumption)).any()
                or (np.isnan(problem.stored) != np.isnan(old.stored)).any()
                or (problem.limits.usable != old.limits.usable).any()
            )
            and age > 1
        )

    def _note_strain(self, problem: Problem, kept: Bools) -> None:
        up = problem.stored > problem.floor + _NEARLY_DOWN * problem.consumption
        self._was_up = kept & (up | self._was_up)
        learning = problem.model.estimated and self._periods < _LEARNING_PERIODS
        self._strain = _STRAIN_DECAY * self._strain + bool((self._was_up & ~up).any() and not learning)
        self._most_load = min(self._most_load + _RECOVERY, 1.0)
        if self._strain > _MOST_STRAIN and self._outlook and self._outlook.kept_load > _HIGH_LOAD:
            self._most_load = _LOWERING * min(self._outlook.kept_load, self._most_load)
            self._strain, self._assessed, self._was_up = 0.0, None, False

    def _best_set(self, problem: Problem, steering: Steering, deadline: Deadline) -> Bools:
        """The best of all sets if they are few. Otherwise it climbs from the best candidate, and from the set
        that is on."""
        model, limits = problem.model, problem.limits.without(problem.resting)
        sets, energy, sd = self._candidates(problem)
        scores = np.where(limits.permits(sets), steering.score(sets, energy, sd), -np.inf)
        best = sets[scores.argmax()]
        if has_few_sets(model):
            return np.asarray(best)
        found, rough = [best], model.rough()
        for start in np.unique([best, limits.trim(problem.on, problem.eirp_w)], axis=0):
            found += [start, climb(rough, limits, start, steering.worth_w, steering.costs_w, deadline)]
        sets = np.vstack(found)
        return np.asarray(sets[steering.score(sets, *_forecast(model, sets)).argmax()])

    def _candidates(self, problem: Problem) -> tuple[Bools, Floats, Floats]:
        """Sets that are worth scoring in every period, with their energy and its doubt."""
        model, outlook = problem.model, self._outlook
        if self._pool is None or self._pool[0] is not model or self._pool[1] is not outlook:
            # No climb gets from all off to a set whose chargers reach a sensor only together.
            parts = [np.zeros_like(problem.on), problem.limits.trim(np.ones_like(problem.on), problem.eirp_w)]
            if has_few_sets(model):
                parts.append(model.listing()[0])
            elif outlook:
                parts += [outlook.sets, outlook.promising]
            sets = np.vstack(parts)
            self._pool = model, outlook, sets, *_forecast(model, sets)
        return self._pool[2:]


def _forecast(model: Model, sets: Bools) -> tuple[Floats, Floats]:
    return model.energy(sets), model.forecast(sets)[1]
