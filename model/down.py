"""The one definition of a sensor being "down", for the daemon, the record and the simulator.

A sensor that has a floor (its `low_v`) is down while it holds less than that. One with no floor is down
while it is empty and something draws on it. An empty store that nothing draws on is merely uncharged.

A node that is below its floor cannot report, so `Core.gone_dark` applies this to what a silent one has left.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats

_ROUNDING = 1e-9


def is_down(stored_j: Floats, floor_j: Floats, drain_w: Floats, noise_j: Floats | float = 0.0) -> Bools:
    """A reading within `noise_j` of zero counts as empty. A sensor whose energy is NaN is not down."""
    empty = (stored_j <= noise_j) & (drain_w > 0)
    return np.where(floor_j > 0, stored_j < floor_j * (1 - _ROUNDING), empty)


def seconds_until_down(stored_j: Floats, floor_j: Floats, drain_w: Floats) -> Floats:
    """With no more charge. NaN for a sensor that uses nothing."""
    left_j = np.maximum(stored_j - floor_j, 0)
    return np.asarray(np.divide(left_j, drain_w, out=np.full_like(left_j, np.nan), where=drain_w > 0))


def share_of_time_down(stored_j: Floats, floor_j: Floats, change_j: Floats) -> Floats:
    """Over a span in which the store changes steadily by `change_j`, or would if it could go below empty."""
    deepest_j = floor_j - stored_j - np.minimum(change_j, 0)
    span_j = np.maximum(np.abs(change_j), 1e-300)
    return np.asarray(deepest_j.clip(0, span_j) / span_j)
