"""How each sensor is doing: a word for it, what it has harvested lately, and how urgent it is."""

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.reachability import NoGain
from chargectl.controller.report.status import Condition
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.down import seconds_until_down

_RECENT_PERIODS = 60  # long enough to hold a few turns of a sensor that is charged now and then
_TROUBLES: tuple[Condition, ...] = ("given up", "unreachable", "silent", "unheard")  # the worst first


def at_capacity(core: Core, now: float) -> Bools:
    """Full by a fresh reading. A sensor that has drained since is not, though it may not ask yet."""
    estimates, share = core.estimates, core.testbed.control.full_level
    return estimates.fresh(now) & estimates.satisfied & (estimates.reading >= share * estimates.capacity)


def conditions(core: Core, now: float, held_back: Bools) -> list[Condition]:
    estimates, drain_w = core.estimates, core.estimates.consumption.drain_w
    sustaining = core.testbed.control.goal == "sustain"
    cases: dict[Condition, Bools] = {
        "unheard": ~estimates.seen,
        "silent": ~estimates.fresh(now),
        "full": at_capacity(core, now),
        "given up": np.isin(np.arange(len(drain_w)), list(core.given_up)) & ~held_back,
        "unreachable": core.reachability.unreachable & ~held_back,
        "down": core.down(now),
        "charging": core.timeline.rates[-1] > drain_w,
        "draining": (drain_w > 0) & sustaining,
        "waiting": ~estimates.satisfied & (not sustaining),
    }
    return list(np.select(list(cases.values()), list(cases), "enough").tolist())


def recent_harvest_w(core: Core, now: float) -> Floats:
    """Each sensor's recent mean harvest, by the model. NaN if it is stale, or was seen to gain nothing."""
    timeline, count = core.timeline, len(core.testbed.sensors)
    since = max(now - _RECENT_PERIODS * core.testbed.control.period_s, core.started_at, timeline.starts[0])
    if now <= since:
        return np.full(count, np.nan)
    joules = timeline.overlap(np.array([since]), np.array([now]))[:, 0] @ timeline.rates
    believed = core.estimates.fresh(now)
    for sensor in np.flatnonzero(core.reachability.unreachable).tolist():
        believed[sensor] &= not isinstance(core.reachability.evidence.get(sensor), NoGain)
    return np.where(believed, joules / (now - since), np.nan)


def need_ranks(core: Core, now: float, words: list[Condition], down_in_s: Floats) -> Ints:
    """Each sensor's rank, from 1: first the down, then other trouble, the soonest down, and the emptiest."""
    estimates = core.estimates
    trouble = [_TROUBLES.index(word) if word in _TROUBLES else len(_TROUBLES) for word in words]
    levels = estimates.reading / estimates.capacity
    up = ~core.down(now)
    order = np.lexsort(np.array([levels, down_in_s, trouble, up]))  # NaN is last
    return np.asarray(order.argsort() + 1)


def time_until_down(core: Core, now: float) -> Floats:
    """The seconds left with no more charge. NaN for a sensor that uses nothing, or has no fresh reading."""
    estimates = core.estimates
    seconds = seconds_until_down(estimates.likely_j(now), estimates.floor, estimates.consumption.drain_w)
    return np.where(
        core.down(now),
        0,
        np.where(estimates.fresh(now) & ~estimates.dropped, seconds, np.nan),
    )


def burst_ends_in_s(core: Core, now: float) -> float:
    """The longest that the present burst of blind charging may go on, unless a sensor wakes."""
    bursts, interlock = core.interlock.bursts, core.interlock
    periods = bursts.periods_left(core.period)
    return max(interlock.charge_until - now, 0) + periods * core.testbed.control.period_s


def next_burst_in_s(core: Core, now: float) -> float:
    control = core.testbed.control
    to_boundary_s = max(core.interlock.charge_until + control.quiet_s - now, 0)
    return to_boundary_s + (core.interlock.bursts.starts_at(core.period) - core.period) * control.period_s


def being_woken(core: Core, now: float) -> list[str]:
    """The ids of the silent sensors, if they are to be woken and some charger is free for that."""
    if core.interlock.halted or core.kept_off(now).all():
        return []
    return [core.testbed.sensors[number].id for number in np.flatnonzero(core.interlock.dark(now))]
