"""What keeps a sensor short, other than the room: a stop, a standby, a hold, a board, an outage or a limit.

Each is told with when it ends and how to end it. It comes before any other explanation, and a sensor that it
keeps short is not called unreachable or given up.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Reason
from chargectl.controller.core.reachability import NoGain
from chargectl.controller.planners.search.reach import best_set
from chargectl.controller.report.evidence import NO_EFFECT, why_unserved
from chargectl.controller.report.sensor_conditions import recent_harvest_w
from chargectl.controller.report.words import duration, some, spaced
from chargectl.model.arrays import Bools, Floats
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model, PowerModel

HALTS = {
    Reason.STOPPED: "an emergency stop is in force until you end it (with: ctl resume)",
    Reason.STANDBY: "this daemon does not hold the lock in Redis, and is on standby until it can take it "
    "(if another daemon is in charge, ask that one; if none is, check that Redis is up)",
    Reason.STARTING: "the stored state is being read",
}
_EASING = "if it is safe, ease it under [limits], and run: ctl reload"
# Chargers that are kept off are the cause if they bring the first share of a sensor's power. For a sensor
# that is already in trouble, the second is enough.
_MOST_OF_ITS_POWER, _SOME_OF_ITS_POWER = 0.5, 0.1
_BARELY = 1.2  # a harvest below this many times its consumption hardly lifts a sensor that is down
_MOST_LINKS = 200_000  # on a larger testbed, every charger is taken to matter to every sensor
_MOST_SEARCHES = 16  # the best set is sought for only so many sensors


class KeptOff(NamedTuple):
    chargers: Bools
    cause: str
    is_brief: bool = False  # it is part of normal running, and so explains no lasting trouble


class BestHarvest(NamedTuple):
    """A sensor's best set within the limits, what that gives it, and what it could get without them."""

    on: Bools
    limited_j: float
    free_j: float


def hindrances(core: Core, now: float) -> dict[int, str]:
    """For each sensor that is kept short by one of these things, a clause that says so."""
    estimates, unserved = core.estimates, core.unserved
    needy = unserved | ~(estimates.satisfied & estimates.fresh(now))
    down = core.down(now)
    if halted := core.interlock.halted:
        if halted == Reason.STANDBY:  # another daemon may be serving them well
            needy = down | unserved | core.overdue(now)
        return dict.fromkeys(np.flatnonzero(needy).tolist(), HALTS[halted])
    causes = _kept_off_causes(core, now, needy, in_trouble=unserved | down) if needy.any() else {}
    causes |= _hold_on_causes(core, now, needy)
    if core.outage.declared_for:
        return dict.fromkeys(np.flatnonzero(needy).tolist(), NO_EFFECT) | causes
    if (freed := core.lately_kept_off & ~core.kept_off(now)).any():
        for sensor in np.flatnonzero(
            unserved & (freed @ _power_shares(core.knowledge.model) >= _SOME_OF_ITS_POWER)
        ).tolist():
            causes.setdefault(sensor, "chargers were kept off until just now (the next period can use them)")
    can_try = not core.kept_off(now).all()
    starved = (
        down & (recent_harvest_w(core, now) < _BARELY * estimates.consumption.drain_w) if down.any() else down
    )
    for sensor in np.flatnonzero(unserved | starved)[:_MOST_SEARCHES].tolist():
        if sensor in causes and unserved[sensor] and can_try and _is_beyond_help(core, sensor):
            del causes[sensor]
        elif sensor not in causes and (limit := _limit_that_starves(core, sensor)):
            causes[sensor] = f"{limit} leaves too little power ({_EASING})"
    return causes


def why_left_short(core: Core, now: float) -> dict[int, str]:
    """At the end of a run: the sensors that were given up, and those that an outage has left asking."""
    causes, is_heard = hindrances(core, now), core.estimates.seen
    asking = {sensor: NO_EFFECT for sensor in causes if core.outage.declared_for and is_heard[sensor]}
    return {sensor: causes.get(sensor, reason) for sensor, reason in (asking | why_unserved(core)).items()}


def in_one_clause(core: Core, causes: dict[int, str]) -> str:
    """The cause for the emptiest sensor, and whom it keeps short."""
    estimates = core.estimates
    levels = np.nan_to_num(estimates.reading / estimates.capacity).round(1)  # so noise does not reorder them
    sensors = sorted(causes, key=lambda sensor: (levels[sensor], sensor))
    cause = causes[sensors[0]]
    names = [core.testbed.sensors[n].id for n in sensors if causes[n] == cause and not estimates.satisfied[n]]
    return f"{cause}, which keeps {some(names, 4)} short" if names and cause != NO_EFFECT else cause


def _kept_off_causes(core: Core, now: float, needy: Bools, in_trouble: Bools) -> dict[int, str]:
    """The cause for each needy sensor that depends on chargers which are kept off."""
    if not (groups := list(_kept_off(core, now))):
        return {}
    estimates, model, control = core.estimates, core.knowledge.model, core.testbed.control
    # This is judged by all that is free, and not just by what is on, or the cause would come and go.
    free = ~np.any([group.chargers for group in groups], axis=0)
    rate_w = np.maximum(core.timeline.rates[-1], model.energy(free[None])[0] / control.period_s)
    needy = needy & (in_trouble | (rate_w <= estimates.consumption.drain_w))
    shares = np.array([group.chargers @ _power_shares(model) for group in groups]) * np.ones(len(needy))
    rests_matter = ~core.unserved & estimates.fresh(now) & (in_trouble | (control.goal == "fill"))
    shares[[group.is_brief for group in groups]] *= rests_matter & (not core.outage.declared_for)
    needy &= shares.sum(axis=0) >= np.where(in_trouble, _SOME_OF_ITS_POWER, _MOST_OF_ITS_POWER)
    return {sensor: groups[shares[:, sensor].argmax()].cause for sensor in np.flatnonzero(needy).tolist()}


def _kept_off(core: Core, now: float) -> Iterator[KeptOff]:
    """No charger is in two groups."""
    interlock, relays, testbed = core.interlock, core.relays, core.testbed
    named = partial(_named, core)
    if (taken := interlock.held(now, on=False)).any():
        yield KeptOff(taken, _hold_in_words(core, now, taken, "off"))
    if (failed := (relays.failed | relays.steps.failed) & ~taken).any():
        chargers = enumerate(testbed.chargers)
        boards = dict.fromkeys(
            f'"{c.board if relays.failed[n] else c.step_board}"' for n, c in chargers if failed[n]
        )
        which = "any charger" if failed.all() else named(failed)
        cause = f"the board {some(list(boards), 4)} cannot switch {which} until it answers properly"
        yield KeptOff(failed, f"{cause} (check its cable and its supply)")
    taken, nothing = taken | failed, np.zeros_like(taken)
    if (barred := ~interlock.limits.addable(nothing) & ~taken).any():
        limit = interlock.limits.obstacle(nothing, int(barred.argmax())) or "a max_on_s below the period"
        yield KeptOff(barred, f"{limit} always keeps {named(barred)} off ({_EASING})")
    ends = np.maximum(relays.duty.since + testbed.limits.min_dwell_s, interlock.rest_until)
    if (resting := ~relays.commanded & (ends > now) & ~(taken | barred)).any():
        key = "min_dwell_s" if relays.duty.dwelling(now)[resting].any() else "max_on_s"
        left = duration(ends[resting].min() - now)
        yield KeptOff(resting, f"{key} rests {named(resting)} for {left} more ({_EASING})", is_brief=True)


def _hold_on_causes(core: Core, now: float, needy: Bools) -> dict[int, str]:
    """Chargers that are held on can cancel the waves of a sensor's best charger, or leave it no room."""
    held, limits = core.interlock.held(now, on=True) & core.relays.commanded, core.interlock.limits
    drain_w = core.estimates.consumption.drain_w
    sensors = np.flatnonzero(needy & (core.timeline.rates[-1] <= drain_w))[: _MOST_LINKS // len(held)]
    if not held.any() or not len(sensors):
        return {}
    model, hold = core.knowledge.model.take(sensors), _hold_in_words(core, now, held, "on")
    alone_j = model.alone() * limits.addable(np.zeros_like(held))[:, None]
    best, each = alone_j.argmax(axis=0), np.arange(len(sensors))
    joined_j = model.flips(held, np.arange(len(held)))[best, each]
    beside_j = np.where(limits.addable(held)[best], joined_j, model.energy(held[None])[0])
    is_spoiled = beside_j < (1 - _SOME_OF_ITS_POWER) * alone_j[best, each]
    is_spoiled &= beside_j <= drain_w[sensors] * core.testbed.control.period_s
    causes = {}
    for sensor, charger in zip(sensors[is_spoiled].tolist(), best[is_spoiled].tolist(), strict=True):
        limit = not held[charger] and limits.obstacle(held, charger)
        causes[sensor] = f"{hold}, so " + (f"{limit} keeps others off" if limit else "the waves cancel")
    return causes


def _hold_in_words(core: Core, now: float, held: Bools, state: str) -> str:
    ids = [core.testbed.chargers[number].id for number in np.flatnonzero(held)]
    left = duration(core.interlock.hold_until[held].min() - now)
    cure = f"end that with: ctl hold {'all' if held.all() or len(ids) > 8 else spaced(ids)} {state} --for 0"
    return f"an operator holds {_named(core, held)} {state} for {left} more ({cure})"


def _named(core: Core, chargers: Bools) -> str:
    ids = [core.testbed.chargers[number].id for number in np.flatnonzero(chargers)]
    return "every charger" if chargers.all() else some(ids, 4)


@lru_cache(maxsize=1)
def _power_shares(model: Model) -> Floats:
    """N x M: the share of each sensor's power that each charger brings."""
    if model.chargers * model.sensors > _MOST_LINKS:
        return np.full((model.chargers, 1), 1 / model.chargers)
    nothing, each = np.zeros(model.chargers, bool), np.arange(model.chargers)
    power = (model.flipped_power(nothing, each) if isinstance(model, PowerModel) else model.alone()) + 1e-30
    return np.asarray(power / power.sum(axis=0))


@lru_cache(maxsize=1)
def _best_harvests(model: Model, limits: SetLimits) -> Callable[[int], BestHarvest]:
    """The control loop asks several times a second, so each search is kept until the model changes."""
    return cache(lambda s: BestHarvest(*best_set(model, limits, s), best_set(model, limits.lifted(), s)[1]))


def _needed_j(core: Core, sensor: int) -> float:
    """What it must get in a period: what it uses, and if it was tried in vain, enough to have shown."""
    uses_j = core.estimates.consumption.drain_w[sensor] * core.testbed.control.period_s
    tried = core.reachability.evidence.get(sensor) if core.reachability.unreachable[sensor] else None
    return float(uses_j + (2 * tried.least_j / tried.periods if isinstance(tried, NoGain) else 0))


def _is_beyond_help(core: Core, sensor: int) -> bool:
    """Whether it would get too little, even with every charger free to serve it alone."""
    best = _best_harvests(core.knowledge.model, core.interlock.limits)(sensor)
    return best.free_j <= _needed_j(core, sensor)


def _limit_that_starves(core: Core, sensor: int) -> str | None:
    """The limit, if a sensor that cannot be served could be without it."""
    limits, model, control = core.interlock.limits, core.knowledge.model, core.testbed.control
    binding = [limits.names[number] for number in limits.binding]
    duty = core.relays.duty.share(control.period_s, control.charging_s)
    if not binding and duty == 1:
        return None
    keys = core.testbed.limits.model_dump(include={"max_on_s", "min_dwell_s"})
    rests = " with ".join(f"{key} = {seconds:g}" for key, seconds in keys.items() if seconds)
    if not _is_beyond_help(core, sensor):
        needed_j, (best, limited_j, free_j) = _needed_j(core, sensor), _best_harvests(model, limits)(sensor)
        is_cut = _BARELY * limited_j * duty < free_j and not core.reachability.unreachable[sensor]
        if limited_j * duty <= needed_j or is_cut:
            is_set_limit = binding and (limited_j <= needed_j or limited_j <= free_j * duty)
            return some(binding, 2) if is_set_limit else rests
        if _is_crowded_out(core, sensor, best):
            return some(binding, 2)
    if sensor in core.given_up and core.given_up[sensor].is_due_to_limits:
        return some(binding + [rests] * (duty < 1), 3)
    return None


def _is_crowded_out(core: Core, sensor: int, best: Bools) -> bool:
    """Whether only a limit keeps its best set from serving it beside the chargers that are on for others.

    The planner has the last word on a sensor that it gave up, and the readings on one that was tried in vain.
    """
    reachability, together = core.reachability, (best | core.relays.commanded)[None]
    in_vain = reachability.unreachable & reachability.should_show_a_gain(core.knowledge.noise_j)
    if sensor in core.given_up or in_vain[sensor] or core.interlock.limits.permits(together)[0]:
        return False
    return bool(core.knowledge.model.energy(together)[0, sensor] > _needed_j(core, sensor))
