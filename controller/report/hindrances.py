"""What keeps a sensor short, other than the room: a stop, a standby, an inhibit, a board, an outage, a limit.

Each is told with when it ends and how to end it. Whatever takes a search is found by the policy.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Reason
from chargectl.controller.core.messages import HOLD_ON
from chargectl.controller.policy.foresight import BARELY, rests_in_words
from chargectl.controller.report.closures import closure_in_words
from chargectl.controller.report.evidence import NO_EFFECT, why_unserved
from chargectl.controller.report.sensor_conditions import recent_harvest_w
from chargectl.controller.report.words import duration, some, spaced
from chargectl.model.arrays import Bools, Floats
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
_MOST_LINKS = 200_000  # on a larger testbed, every charger is taken to matter to every sensor


class KeptOff(NamedTuple):
    chargers: Bools
    cause: str
    is_brief: bool = False  # it is part of normal running, and so explains no lasting trouble


def hindrances(core: Core, now: float) -> dict[int, str]:
    """For each sensor that is kept short by one of these things, a clause that says so."""
    estimates, unserved = core.estimates, core.unserved
    needy = unserved | ~(estimates.satisfied & estimates.fresh(now))
    down = core.down(now)
    if halted := core.interlock.halted:
        if halted == Reason.STANDBY:  # another daemon may be serving them well
            needy = down | unserved | core.overdue(now)
        return dict.fromkeys(np.flatnonzero(needy).tolist(), HALTS[halted])
    causes = _kept_off_causes(core, now, needy & ~unserved, in_trouble=down) if needy.any() else {}
    if core.outage.declared_for:
        return dict.fromkeys(np.flatnonzero(needy).tolist(), NO_EFFECT) | causes
    limits, held_on = core.interlock.limits, core.interlock.held(now, on=True)
    every_limit = some(
        [*(limits.names[n] for n in limits.binding), *filter(None, [rests_in_words(core.testbed)])], 3
    )
    starved_by = {sensor: every_limit for sensor, short in core.given_up.items() if short.is_due_to_limits}
    starved = unserved.copy()
    if core.starved_by and down.any():  # One that is being served may just have begun empty.
        starved |= down & (recent_harvest_w(core, now) < BARELY * estimates.consumption.drain_w)
    for sensor, cause in {**starved_by, **core.starved_by}.items():
        if cause != HOLD_ON and starved[sensor]:
            causes.setdefault(sensor, f"{cause} leaves too little power ({_EASING})")
        elif cause == HOLD_ON and held_on.any() and needy[sensor]:
            within = f" within {every_limit}" if every_limit else ""
            causes[sensor] = f"{_hold_in_words(core, now, held_on, 'on')}, and no other set{within} will do"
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
    rests_matter = estimates.fresh(now) & (in_trouble | (control.goal == "fill"))
    shares[[group.is_brief for group in groups]] *= rests_matter & (not core.outage.declared_for)
    needy &= shares.sum(axis=0) >= np.where(in_trouble, _SOME_OF_ITS_POWER, _MOST_OF_ITS_POWER)
    return {sensor: groups[shares[:, sensor].argmax()].cause for sensor in np.flatnonzero(needy).tolist()}


def _kept_off(core: Core, now: float) -> Iterator[KeptOff]:
    """No charger is in two groups."""
    interlock, relays, testbed = core.interlock, core.relays, core.testbed
    named = partial(_named, core)
    if (taken := interlock.held(now, on=False)).any():
        yield KeptOff(taken, _hold_in_words(core, now, taken, "off"))
    for closure in interlock.closures.in_force(now, interlock.latency_s):
        if (closed := interlock.closures.covers[closure.source] & ~taken).any():
            yield KeptOff(closed, closure_in_words(testbed, closure, now, named(closed)))
            taken = taken | closed
    if (over := interlock.overcharge.chargers() & ~taken).any():
        yield KeptOff(over, f"a store that is above its max_v keeps {named(over)} off (see the fault)")
        taken = taken | over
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
