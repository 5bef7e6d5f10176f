"""Hill climbing over sets: flip chargers for as long as the set's value rises.

`climb` is steepest ascent, one flip at a time. `climb_in_bulk` is for a testbed with too many links for that.
"""

from collections.abc import Callable

import numpy as np

from chargectl.controller.planners.problem import NEVER, Deadline
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

_LARGE = 500_000  # above this many chargers x sensors, flipping one at a time takes about a second a set
_BATCH_CELLS = 1_000_000  # this many chargers x sensors are weighed at once, in a few milliseconds
_PASSES = 3  # a bulk climb goes over all chargers this often, since a further pass gains little
_LEAST_BATCHES = 8  # it makes more passes if they come to fewer batches than this
_RISE = 1e-6  # a smaller relative rise is the rounding of single precision

Worth = Callable[[Floats], Floats]  # gives a value for each row of energies, and may overwrite them


def is_large(model: Model) -> bool:
    return are_many(model.chargers * model.sensors)


def are_many(links: int) -> bool:
    return links > _LARGE


def leading(scores: Floats, limits: SetLimits) -> Bools:
    """A permitted set of the chargers with the highest positive scores: `limits.trim`, but in bulk."""
    on = np.zeros(len(scores), bool)
    ranked: Ints = np.argsort(-scores, kind="stable")[: (scores > 0).sum()]
    while len(ranked := limits.compatible(ranked[limits.addable(on)[ranked]])):
        loads = (limits.load @ on)[:, None] + limits.load[:, ranked].cumsum(axis=1)
        fitting = int((loads <= limits.room[:, None]).all(axis=0).sum())
        on[ranked[: max(fitting, 1)]] = True
    return on


def capped_worth(cap: Floats, weights: Floats) -> Worth:
    """The weighted sum of what each sensor gets, counting no more than its `cap`."""
    cap, weights = cap.astype(np.float32), weights.astype(np.float32)
    return lambda energy: np.asarray(np.minimum(energy, cap, out=energy) @ weights)


def climb(
    model: Model,
    limits: SetLimits,
    start: Bools,
    worth: Worth,
    costs: Floats | None = None,
    deadline: Deadline = NEVER,
) -> Bools:
    """A permitted set that no single flip improves. Its value is its energy's worth less its `costs`."""
    on = start.copy()
    value = worth(model.energy(on[None]))[0] - (0 if costs is None else on @ costs)
    weighed = 0
    for _ in range(2 * len(on)):  # rounding must not make it go round for ever
        if not len(movable := np.flatnonzero(limits.movable(on))):
            break
        values = worth(model.flips(on, movable))
        if costs is not None:
            values = values - limits.flipped(on, movable) @ costs
        best = values.argmax()
        if values[best] <= value + _RISE * abs(value):
            break
        limits.flip(on, movable[best : best + 1])
        value = values[best]
        weighed += len(movable) * model.sensors
        if weighed > _BATCH_CELLS and deadline.passed():  # a quick climb is finished even when late
            break
    return on


def climb_in_bulk(
    model: Model, limits: SetLimits, start: Bools, *, cap: Floats, weights: Floats, rng: "np.random.Generator"
) -> Bools:
    """Raise the weighted, capped energy, by trying the best 1, 3, 9 and so on of a batch's flips at once."""
    values = capped_worth(cap, weights / weights.max())
    on, value = start, values(model.energy(start[None]))[0]
    batches = -(-model.chargers * model.sensors // _BATCH_CELLS)
    for _ in range(max(_PASSES, _LEAST_BATCHES // batches)):
        before = value
        for batch in np.array_split(rng.permutation(len(on)), batches):
            movable = batch[limits.movable(on)[batch]]
            rises = values(model.flips(on, movable)) - value
            best_first = movable[np.argsort(-rises)[: (rises > _RISE * value).sum()]]
            if len(best_first):
                sets = _flipped_together(on, limits.compatible(best_first), limits)
                tried = values(model.energy(sets)) * limits.permits(sets)
                if tried.max() > value:
                    on, value = sets[tried.argmax()], tried.max()
        if value == before:
            break
    return on


def _flipped_together(on: Bools, chargers: Ints, limits: SetLimits) -> Bools:
    """The set with the first 1, 3, 9 and so on of these chargers flipped, and with all of them."""
    counts = [3**power for power in range(len(chargers).bit_length()) if 3**power < len(chargers)]
    sets = np.tile(on, (len(counts) + 1, 1))
    for flipped, count in zip(sets, [*counts, len(chargers)], strict=True):
        limits.flip(flipped, chargers[:count])
    return sets
