"""A test of monotonicity, which needs no fit: where powers add, more chargers never give less."""

import numpy as np

from chargectl.model.arrays import Floats
from chargectl.model.learning.memory import REPEATS, Remembered

_ONE_SET = 0.9  # a span counts as one set's if that set had this share of its charging time
_CLEAR_SD, _CLEAR_SHARE = 6.0, 0.25  # a loss must exceed this much noise, and this share of the gain
# Wild readings and bursts of spending look like losses too, but are rarer than this.
_LEAST_SHARE_OF_LOSSES = 0.2
_LEAST_LOSSES = REPEATS  # One set that starves one sensor must suffice, and only so many of it are kept.


def waves_cancel(seen: Remembered, drain_w: Floats, noise_j: Floats) -> bool:
    """Whether a set often gave a sensor clearly less than some part of that set did."""
    on, seconds = (seen.sets[:, :, 0] != 0).astype(np.float32), seen.seconds.sum(axis=2)
    usable = seen.used & (seen.seconds[..., 0] > _ONE_SET * seconds)
    seconds = np.maximum(seconds, 1e-9)
    rate, noise = (seen.gain + drain_w[:, None] * seen.elapsed) / seconds, noise_j[:, None] / seconds
    surely = ((1 - _CLEAR_SHARE) * rate - _CLEAR_SD * noise) * (usable & ~seen.emptied)
    is_part = (1 - on) @ on.swapaxes(1, 2) == 0  # m x whole x part
    is_part &= ~is_part.swapaxes(1, 2)
    least = (is_part * surely[:, None]).max(axis=2)
    tested = usable & ~seen.filled & (least > 0)
    losses = np.count_nonzero(tested & (rate < least))
    return bool(losses >= max(_LEAST_LOSSES, _LEAST_SHARE_OF_LOSSES * np.count_nonzero(tested)))
