"""`refined` under the goal `sustain`: keep the outlook current, and steer by its prices."""

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem, Schedule, SetRun
from chargectl.controller.planners.search.climbing import climb
from chargectl.controller.planners.sustain.assessment import Assessment, Terms
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.planners.sustain.steering import Steering
from chargectl.model.arrays import Bools, Floats
from chargectl.model.radio import Model

_ASSESSING = 0.6  # of the budget, in the periods in which an outlook is being worked out
_ROOMY = 0.9  # a load below which nobody is given up
_ROUNDS = 20  # of column generation; the next outlook goes on from the sets found
_AGE_OF_RUN = 0.1  # an outlook lasts for this share of the periods so far, since learning slows down,
_LONGEST_AGE = 200  # and for at most this many
_CHANGED = 0.25  # of a sensor's consumption; more makes the outlook out of date
_OPTIMISM = 2.5  # standard deviations; a sensor is not given up while it may well be reachable
_FEW_CELLS = 1 << 13  # sets times sensors; up to this, all sets are scored in each period
_NEIGHBOURS = 12  # of the best set, that are scored with their doubt
# Finite stores cannot carry a load of nearly 1. If sensors keep falling, the limit on the load comes down.
_STRAINED = 5.0  # periods with a fallen sensor,
_FORGETTING = 0.95  # each counting this much less for each period since
_LEARNING_PERIODS = 100  # until then, a fall on a learned model is put down to ignorance
_HIGH_LOAD = 0.8  # below this, the load is not the cause
_LOWERED = 0.97  # times the present load
_RECOVERY = 1e-4  # of the limit, each period


class Sustainer:
    def __init__(self) -> None:
        self._outlook: Outlook | None = None
        self._assessment: Assessment | None = None
        self._assessed: Problem | None = None
        self._periods = self._assessed_at = 0
        self._most_load, self._strain = 1.0, 0.0
        self._was_up: Bools | bool = False
        self._pool: tuple[Model, Outlook | None, Bools, Floats, Floats] | None = None

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        self._periods += 1
        self._keep_outlook_current(problem, deadline.share(_ASSESSING))
        kept = ~np.isnan(problem.stored)
        if outlook := self._outlook:
            kept[list(outlook.given_up)] = False
        self._note_strain(problem, kept)
        steering = Steering(problem, outlook.prices if outlook else _rough_prices(problem), kept)
        return Schedule([SetRun(self._best_set(problem, steering, deadline), 1)], outlook=outlook)

    def _keep_outlook_current(self, problem: Problem, deadline: Deadline) -> None:
        outlook = self._outlook
        if self._assessment is None and self._is_out_of_date(problem):
            terms = Terms(
                most_load=self._most_load,
                roomy=_ROOMY * self._most_load,
                rounds=_ROUNDS,
                optimism=_OPTIMISM if self._most_load >= 1 else 0.0,
                price_idle_sensors=True,
                known_sets=outlook.sets if outlook else None,
                given_up=frozenset(outlook.given_up if outlook else ()),
            )
            self._assessment = Assessment(problem, terms)
            self._assessed = problem
            self._assessed_at = self._periods
        if self._assessment and (outlook := self._assessment.advance(deadline)):
            self._outlook, self._assessment = outlook, None

    def _is_out_of_date(self, problem: Problem) -> bool:
        if (old := self._assessed) is None:
            return True
        age = self._periods - self._assessed_at
        if age > min(_AGE_OF_RUN * self._periods, _LONGEST_AGE):
            return True
        change = np.abs(problem.consumption - old.consumption)
        return (
            bool(
                (change > _CHANGED * np.maximum(problem.consumption, old.consumption)).any()
                or (np.isnan(problem.stored) != np.isnan(old.stored)).any()
                or (problem.limits.usable != old.limits.usable).any()
            )
            and age > 1
        )

    def _note_strain(self, problem: Problem, kept: Bools) -> None:
        up = problem.stored > problem.floor + 0.1 * problem.consumption
        self._was_up = kept & (up | self._was_up)
        learning = problem.model.estimated and self._periods < _LEARNING_PERIODS
        self._strain = _FORGETTING * self._strain + bool((self._was_up & ~up).any() and not learning)
        self._most_load = min(self._most_load + _RECOVERY, 1.0)
        if self._strain > _STRAINED and self._outlook and self._outlook.kept_load > _HIGH_LOAD:
            self._most_load = _LOWERED * min(self._outlook.kept_load, self._most_load)
            self._strain, self._assessed, self._was_up = 0.0, None, False

    def _best_set(self, problem: Problem, steering: Steering, deadline: Deadline) -> Bools:
        model, limits = problem.model, problem.limits.without(problem.resting)
        sets, energy, sd = self._candidates(problem)
        scores = np.where(limits.permits(sets), steering.score(sets, energy, sd), -np.inf)
        best = sets[scores.argmax()]
        if _is_small(model):
            return np.asarray(best)
        found, rough = [best[None]], model.rough()
        for start in np.unique([best, limits.trim(problem.on, problem.eirp_w)], axis=0):
            summit = climb(rough, limits, start, steering.worth_w, steering.costs_w, deadline)
            neighbours = limits.flipped(summit, movable := np.flatnonzero(limits.movable(summit)))
            ranked = np.argsort(-steering.score(neighbours, rough.flips(summit, movable)))
            found += [start[None], summit[None], neighbours[ranked[:_NEIGHBOURS]]]
        sets = np.vstack(found)
        return np.asarray(sets[steering.score(sets, *_forecast(model, sets)).argmax()])

    def _candidates(self, problem: Problem) -> tuple[Bools, Floats, Floats]:
        """Sets that are worth scoring in every period, with their energy and its doubt."""
        model, outlook = problem.model, self._outlook
        if self._pool is None or self._pool[0] is not model or self._pool[1] is not outlook:
            parts = [np.zeros_like(problem.on)[None]]
            if _is_small(model):
                parts.append(model.listing()[0])
            elif outlook:
                parts += [outlook.sets, outlook.promising]
            sets = np.vstack(parts)
            self._pool = model, outlook, sets, *_forecast(model, sets)
        return self._pool[2:]


def _forecast(model: Model, sets: Bools) -> tuple[Floats, Floats]:
    return model.energy(sets), model.forecast(sets)[1]


def _is_small(model: Model) -> bool:
    return model.name == "table" or model.set_count() * model.sensors <= _FEW_CELLS


def _rough_prices(problem: Problem) -> Floats:
    """Until there is an outlook: each sensor shares the cost of its best charger with the others near it."""
    alone = problem.model.alone()
    best, energy = alone.argmax(axis=0), alone.max(axis=0)
    cost_w = problem.eirp_w[best] / np.bincount(best, minlength=len(alone))[best]
    return np.asarray(np.divide(cost_w, energy, out=np.zeros_like(cost_w), where=energy > 0))
