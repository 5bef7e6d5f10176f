"""Local search for a shorter cover: drop a period, then re-choose others until nobody is short."""

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.covering import DUST
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Floats

_FREE_PERIODS = 96  # of a longer schedule, the rest stays as it is
_GROWTH = 1.03  # of the weight of a sensor that is left short: slowly, so that the search does not thrash
_MEMORY = 0.85  # of a weight, each time that it is drawn back to its price so that none runs away
_FORGET_EVERY = 50  # steps, in which a weight can grow about fourfold


def shorten(
    cover: Cover,
    source: SetSource,
    *,
    prices: Floats,
    bound: int,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Cover:
    free = np.minimum(cover.counts, max(1, _FREE_PERIODS // len(cover.counts)))
    if len(cover) <= _FREE_PERIODS:
        free = cover.counts
    fixed = Cover(cover.sets, cover.shares, cover.counts - free)
    sets, shares = np.repeat(cover.sets, free, axis=0), np.repeat(cover.shares, free, axis=0)
    short, weights, step = cover.short(), prices.copy(), 0
    while len(cover) > bound and len(sets) and not deadline.passed():
        open_ = short > DUST
        if not open_.any():
            short = fixed.short() - shares.sum(axis=0)  # afresh, free of accumulated rounding
            if (short > DUST).any():
                continue
            counts = np.r_[fixed.counts, np.ones(len(sets), int)]
            cover = Cover(np.vstack([fixed.sets, sets]), np.vstack([fixed.shares, shares]), counts).prune()
            least = (np.maximum(short + shares, 0) @ weights).argmin()
            short = short + shares[least]
            sets, shares = np.delete(sets, least, axis=0), np.delete(shares, least, axis=0)
            continue
        step += 1
        weights[open_] *= _GROWTH
        if step % _FORGET_EVERY == 0:
            weights = _MEMORY * weights * (prices.sum() / weights.sum()) + (1 - _MEMORY) * prices
        period = int(rng.random() * len(sets))
        short += shares[period]
        sets[period], shares[period] = source.best(short, weights, sets[period])
        short -= shares[period]
    return cover
