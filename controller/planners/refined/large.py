"""`refined` for a testbed with too many links to flip one charger at a time.

Gradient ascent gives a schedule that fills nearly everyone. Local search with dynamic weights then mends it,
drops a period, and mends it again. That is the method of `local_search`, but with many flips at once.
"""

import math

import numpy as np

from chargectl.controller.planners.problem import AT_ONCE, Deadline, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.gradient_ascent import Ascent
from chargectl.controller.planners.refined.greedy_fill import GreedyFill
from chargectl.controller.planners.refined.local_search import reweighted
from chargectl.controller.planners.search.climbing import leading
from chargectl.controller.planners.search.covering import DUST
from chargectl.model.arrays import Floats
from chargectl.model.net_energy import gross_of
from chargectl.model.radio import Coherent

_ASCENT_SHARE = 0.8  # the rest of the time is for mending what the ascent leaves short
# Three ascents get these shares of the time that is left. Each result gives the number of sets for the next.
_STAGES = (0.25, 0.35, 1.0)
_FIRST_SETS = 16  # too many sets give a better estimate of the length than too few
_MOST_SETS = 24  # a longer schedule repeats its sets, since more would leave time for too few steps
_START, _SCATTER = 0.65, 0.1  # Each charger's chance of being on is first drawn with this mean and deviation.
_INHERITED = 0.6  # an ascent starts this far towards the sets of the one before
_LEAST_ON = 0.3  # if the limits allow a smaller share of the chargers on, an ascent has too few sets
_STRAGGLERS = 0.01  # this share of the sensors is left for mending
_GROWTH = 2.0  # a short sensor's weight grows fast, since there is time for only a few steps
_CUT = 0.01  # a long schedule is shortened by this share at a time


def shortest_cover(
    greedy: GreedyFill, kept: list[SetRun], *, bound: int, deadline: Deadline, rng: np.random.Generator
) -> Cover:
    """Complete what is `kept` of the last schedule, or make a new one, and shorten it until the deadline."""
    start = greedy.cover(kept) if kept else _ascended(greedy, deadline.share(_ASCENT_SHARE), rng)
    best = greedy.fill(start, deadline)
    trial = start if not kept and 0 < len(start) < len(best) else _shortened(best)
    while len(best) > bound and len(trial) and _mend(trial, greedy, deadline, rng):
        best = trial.prune()
        trial = _shortened(best)
    return min(best, greedy.fill(trial, AT_ONCE), key=len) if len(best) - len(trial) > 1 else best


def _ascended(greedy: GreedyFill, deadline: Deadline, rng: np.random.Generator) -> Cover:
    """A schedule in which a few sensors may be short, or an empty one where the ascent does not apply."""
    model, limits = gross_of(greedy.rough), greedy.problem.limits
    if not isinstance(model, Coherent) or leading(np.ones(model.chargers), limits).mean() < _LEAST_ON:
        return greedy.cover([])
    count, sets = _FIRST_SETS, np.zeros((0, model.chargers), bool)
    for stage, share in enumerate(_STAGES):
        start = rng.normal(_START, _SCATTER, (count, model.chargers))
        start[: len(sets)] += _INHERITED * (sets[:count] - _START)
        sets = Ascent(model, greedy.need, limits, start).sets(deadline.share(share))
        cover = greedy.cover([SetRun(on, 1) for on in sets])
        periods = count / max(np.quantile(cover.shares.sum(axis=0), _STRAGGLERS), DUST)
        whole = math.ceil(periods)
        count = math.ceil(whole / math.ceil(whole / _MOST_SETS))
        if stage and deadline.passed():
            break
    if periods > greedy.problem.max_periods:
        return greedy.cover([])
    cover.counts *= max(1, round(periods / len(sets)))
    return cover


def _shortened(cover: Cover) -> Cover:
    """A copy without the periods whose loss leaves the sensors least short."""
    counts, short = cover.counts.copy(), cover.short()
    for _ in range(min(max(1, int(_CUT * len(cover))), len(counts))):
        missed = np.maximum(short + cover.shares, 0).sum(axis=1)
        row = np.where(counts > 0, missed, np.inf).argmin()
        periods = min(counts[row], max(1, int(_CUT * counts[row])))
        counts[row] -= periods
        short = short + periods * cover.shares[row]
    return Cover(cover.sets[counts > 0], cover.shares[counts > 0], counts[counts > 0])


def _mend(cover: Cover, greedy: GreedyFill, deadline: Deadline, rng: np.random.Generator) -> bool:
    """Choose each set anew, in place, until nobody is short. False if time runs out first."""
    alike: Floats = np.ones(len(greedy.need))
    weights, rows = alike, list[int]()
    while (open_ := (short := cover.short()) > DUST).any():
        if deadline.passed():
            return False
        weights = reweighted(weights, open_, _GROWTH, alike)
        rows = rows or rng.permutation(len(cover.counts)).tolist()
        row = rows.pop()
        wanted = short / cover.counts[row] + cover.shares[row]
        cover.sets[row] = greedy.improved(cover.sets[row], wanted, weights * (wanted > DUST))
        cover.shares[row] = greedy.evaluate(cover.sets[row][None])[0]
    return True
