"""Times when chargers may not be on, and what each sensor must hold to get through them."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

MARGIN = 1.1  # on the consumption
_SURE_SHARE = 0.6  # Charging ahead counts on this share of a sensor's best harvest, since others need turns.
_SLOWEST_GAIN = 0.1  # It counts on gaining this share of its consumption, however loaded the bench is.

Harvest = Callable[[Bools], Floats]  # each sensor's joules a period, while these chargers are barred


class Gap(NamedTuple):
    """Its times are in periods from the start of the next. One that is under way has begun before 0."""

    begins: float
    ends: float  # infinite if that is not known
    chargers: Bools


def harvest_beside(model: Model, limits: SetLimits, duty: float) -> Harvest:
    """About the best that all sensors can get at once. It makes no search, so it is quick at any size."""
    alone = lru_cache(1)(model.alone)

    @lru_cache(64)
    def harvest(key: bytes) -> Floats:
        free = limits.usable & ~np.frombuffer(key, bool)
        if not free.any():
            return np.zeros(model.sensors)
        together = limits.trim(free, alone().sum(axis=1))
        in_turn = alone()[free].max(axis=0) * together.sum() / free.sum()
        return np.asarray(duty * np.maximum(model.energy(together[None])[0], in_turn))

    return lambda barred: harvest(barred.tobytes())


def stretches(gaps: Sequence[Gap]) -> list[tuple[float, Bools]]:
    """From now to the end of the last gap: the periods of each stretch, and the chargers that it bars."""
    if not (known := [gap for gap in gaps if 0 < gap.ends < np.inf]):
        return []
    edges = sorted({0.0, *(max(time, 0) for gap in known for time in gap[:2])})
    starts, ends, masks = (np.array(column) for column in zip(*known, strict=True))
    return [(b - a, np.asarray(masks[(starts <= a) & (ends > a)].any(axis=0))) for a, b in pairwise(edges)]


def need_ahead(gaps: Sequence[Gap], uses: Floats, harvest: Harvest, most: Floats) -> Floats:
    """What each sensor must hold above its floor now, working back from the end of the last gap."""
    need, spent = np.zeros_like(uses), MARGIN * uses
    for periods, barred in reversed(stretches(gaps) if any(gap.begins > 0 for gap in gaps) else []):
        best = harvest(barred)
        gain = np.maximum(_SURE_SHARE * best - spent, np.minimum(best - spent, (best - spent) / 2))
        if not barred.any():
            gain = np.maximum(gain, _SLOWEST_GAIN * uses)
        need = np.clip(need - gain * periods, 0, most)
    return need


def need_at_any_time(gaps: Sequence[Gap], uses: Floats, harvest: Harvest) -> Floats:
    """For the worst of these gaps, each of which may begin at any moment."""
    losses = [(MARGIN * uses - harvest(gap.chargers)) * (gap.ends - gap.begins) for gap in gaps]
    return np.asarray(np.max([np.zeros_like(uses), *losses], axis=0))
