"""`refined` for a testbed with too many links to flip one charger at a time."""

import math

import numpy as np

from chargectl.controller.planners.problem import AT_ONCE, Deadline, SetRun
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.refined.gradient_ascent import Ascent
from chargectl.controller.planners.refined.greedy_fill import Filler
from chargectl.controller.planners.search.climbing import leading
from chargectl.controller.planners.search.covering import DUST
from chargectl.model.net_energy import gross_of
from chargectl.model.radio import Coherent

_ASCENT_SHARE = 0.8  # of the time; the rest is for mending what its rounding leaves short
_STAGES = (0.25, 0.35, 1.0)  # each ascent's share of the time left. It shows the next how many sets to have
_FIRST_SETS = 16  # too many show the length better than too few
_MOST_SETS = 24  # a longer schedule repeats them, since more would leave time for too few steps
_NEARLY = 2  # periods; an ascent that misses by fewer overstates what it lacks, and one more set will do
_START, _SCATTER = 0.65, 0.1  # of the first chances: good sets have about 60% of the chargers on
_INHERITED = 0.6  # how far an ascent starts towards the sets of the one before
_LEAST_ON = 0.3  # if the limits allow fewer of the chargers on, it takes more sets than an ascent has
_STRAGGLERS = 0.01  # the share of sensors that are left for mending
_GROWTH = 2.0  # of the weight of a sensor that is left short: fast, since there is time for few steps
_MOST_WEIGHT = 1e4  # so that the others still count in single precision
_CUT = 0.01  # of a long schedule is taken off at a time


def shortest_cover(
    filler: Filler, kept: list[SetRun], *, bound: int, deadline: Deadline, rng: np.random.Generator
) -> Cover:
    """The kept runs made whole, or else a new schedule, shortened for as long as there is time."""
    start = filler.cover(kept) if kept else _ascended(filler, deadline.share(_ASCENT_SHARE), rng)
    best = filler.fill(start, deadline)
    trial = start if not kept and 0 < len(start) < len(best) else _cut(best)
    while len(best) > bound and len(trial) and _mend(trial, filler, deadline, rng):
        best = trial.prune()
        trial = _cut(best)
    return min(best, filler.fill(trial, AT_ONCE), key=len) if len(best) - len(trial) > 1 else best


def _ascended(filler: Filler, deadline: Deadline, rng: np.random.Generator) -> Cover:
    """A schedule in which a few sensors may be short, or an empty one where the ascent does not apply."""
    model, limits = gross_of(filler.rough), filler.problem.limits
    if not isinstance(model, Coherent) or leading(np.ones(model.chargers), limits).mean() < _LEAST_ON:
        return filler.cover([])
    count, sets = _FIRST_SETS, np.zeros((0, model.chargers), bool)
    for stage, share in enumerate(_STAGES):
        start = rng.normal(_START, _SCATTER, (count, model.chargers))
        start[: len(sets)] += _INHERITED * (sets[:count] - _START)
        sets = Ascent(model, filler.need, limits, start).sets(deadline.share(share))
        cover = filler.cover([SetRun(on, 1) for on in sets])
        periods = count / max(np.quantile(cover.shares.sum(axis=0), _STRAGGLERS), DUST)
        whole = math.ceil(periods)
        if count < periods < count + _NEARLY:
            whole = count + 1
        count = math.ceil(whole / math.ceil(whole / _MOST_SETS))
        if stage and deadline.passed():
            break
    if periods > filler.problem.max_periods:
        return filler.cover([])
    cover.counts *= max(1, round(periods / len(sets)))
    return cover


def _cut(cover: Cover) -> Cover:
    """A copy without the periods that are missed least."""
    counts, short = cover.counts.copy(), cover.short()
    for _ in range(min(max(1, int(_CUT * len(cover))), len(counts))):
        missed = np.maximum(short + cover.shares, 0).sum(axis=1)
        row = np.where(counts > 0, missed, np.inf).argmin()
        periods = min(counts[row], max(1, int(_CUT * counts[row])))
        counts[row] -= periods
        short = short + periods * cover.shares[row]
    return Cover(cover.sets[counts > 0], cover.shares[counts > 0], counts[counts > 0])


def _mend(cover: Cover, filler: Filler, deadline: Deadline, rng: np.random.Generator) -> bool:
    """Choose each set anew, in place, until nobody is short. False if time runs out first."""
    weights, rows = np.ones(len(filler.need)), list[int]()
    while (open_ := (short := cover.short()) > DUST).any():
        if deadline.passed():
            return False
        weights[open_] = np.minimum(weights[open_] * _GROWTH, _MOST_WEIGHT)
        rows = rows or rng.permutation(len(cover.counts)).tolist()
        row = rows.pop()
        wanted = short / cover.counts[row] + cover.shares[row]
        # Those with least to spare come first, if there are too many to attend to.
        concern = weights * (wanted > DUST) * np.minimum(wanted / np.maximum(cover.shares[row], DUST), 1)
        cover.sets[row] = filler.improved(cover.sets[row], wanted, concern)
        cover.shares[row] = filler.evaluate(cover.sets[row][None])[0]
    return True
