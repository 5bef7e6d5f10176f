"""Which set to try next on a learned model, where each period also teaches something.

While the model is in doubt, that is the set with the highest upper confidence bound, as for a bandit.
"""

import numpy as np

from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Bools, Floats

_CANDIDATES = 100  # only the sets that are expected to be worth most have their doubt worked out
# Half of a sensor's weight is its LP price. The other half is the periods it would need alone, to this power.
_HARDNESS_POWER = 3
_PAYING_PERIODS = 15  # with fewer left, what a period teaches has less time to pay, and doubt counts for less
_IN_DOUBT = 0.1  # a set is worth trying while its doubt adds more than this share to its worth


def worth_exploring(
    cover: Cover, problem: Problem, source: SetSource, prices: Floats, deadline: Deadline
) -> Bools | None:
    """The set that may be worth most, or None if the model is sure enough for a plan to do better.

    The LP's `prices` favour the few sensors that now look hardest to fill, but the next may prove harder.
    Where powers add there is no better set to discover, since more chargers always give more.
    """
    if not (problem.next_only and problem.model.estimated and problem.model.interferes and source.exhaustive):
        return None
    hardness = (source.ceiling.min() / source.ceiling) ** _HARDNESS_POWER
    prices, free = prices / prices.sum() + hardness / hardness.sum(), np.zeros(len(problem.on))
    sets, shares = source.most_valuable(prices, free, count=_CANDIDATES, starts=cover.sets, deadline=deadline)
    worth = shares @ prices
    bonus = _doubts(sets, problem, source) @ prices * min(1, len(cover) / _PAYING_PERIODS)
    best = (worth + bonus).argmax()
    return sets[best] if bonus[best] > _IN_DOUBT * worth[best] else None


def most_informative(cover: Cover, problem: Problem, source: SetSource) -> Bools:
    """The plan's most doubtful set. It goes first, so that there is time to make up for a surprise."""
    return np.asarray(cover.sets[(_doubts(cover.sets, problem, source) @ source.ceiling**-2).argmax()])


def _doubts(sets: Bools, problem: Problem, source: SetSource) -> Floats:
    """The standard deviation of what each set gives each sensor, as a share of its need."""
    sd = problem.model.forecast(sets)[1][:, source.sensors]
    return np.asarray(np.minimum(sd / problem.missing[source.sensors], 1))
