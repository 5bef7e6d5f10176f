"""Sets to try for a sensor that the plan does nothing for. They trust the model as little as they can."""

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.limits import SetLimits


def probe(strength: Floats, attempt: int, limits: SetLimits, rng: np.random.Generator) -> Bools:
    """Mostly single chargers, the likeliest first, since one wave alone cannot cancel.

    `strength` is each charger's power at the sensor by the geometry.
    """
    usable = np.flatnonzero(limits.addable(np.zeros(len(strength), bool)))
    on = np.zeros(len(strength), bool)
    if not len(usable):
        return on
    ranked = usable[np.argsort(-strength[usable], kind="stable")]
    cycle, turn = divmod(attempt, 3)
    if turn < 2:
        on[ranked[(2 * cycle + turn) % len(ranked)]] = True
    else:
        on[ranked] = rng.random(len(ranked)) < (0.6 if cycle else 1.0)
        on[ranked[0]] = True
    return limits.trim(on, strength)
