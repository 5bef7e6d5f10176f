"""Local search with dynamic weights, as in the breakout method: drop a period, then re-choose the others.

Each step gives a random period the set that best fills what the others leave short. Sensors that stay short
count for more and more, which moves the search out of a local optimum.
"""

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.refined.cover import Cover
from chargectl.controller.planners.search.covering import DUST
from chargectl.controller.planners.search.set_sources import SetSource
from chargectl.model.arrays import Bools, Floats

_FREE_PERIODS = 96  # only this many periods of a longer schedule are re-chosen
_GROWTH = 1.03  # a short sensor's weight grows only this much at each step, or the search would thrash
_MEMORY = 0.999  # a weight keeps this share at each step, and is drawn back to its price by the rest


def reweighted(weights: Floats, short: Bools, growth: float, prices: Floats) -> Floats:
    """Raise the weights of the short sensors, and let none run away. `prices` must have a mean of 1."""
    weights = np.where(short, growth * weights, weights)
    return np.asarray(_MEMORY * len(weights) / weights.sum() * weights + (1 - _MEMORY) * prices)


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
    weights = prices = prices / prices.mean()
    short = cover.short()
    while len(cover) > bound and len(sets) and not deadline.passed():
        open_ = short > DUST
        if not open_.any():
            short = fixed.short() - shares.sum(axis=0)  # worked out afresh, since rounding accumulates
            if (short > DUST).any():
                continue
            counts = np.r_[fixed.counts, np.ones(len(sets), int)]
            cover = Cover(np.vstack([fixed.sets, sets]), np.vstack([fixed.shares, shares]), counts).prune()
            least = (np.maximum(short + shares, 0) @ weights).argmin()
            short = short + shares[least]
            sets, shares = np.delete(sets, least, axis=0), np.delete(shares, least, axis=0)
            continue
        weights = reweighted(weights, open_, _GROWTH, prices)
        period = int(rng.random() * len(sets))
        short += shares[period]
        sets[period], shares[period] = source.best(short, weights, sets[period])
        short -= shares[period]
    return cover
