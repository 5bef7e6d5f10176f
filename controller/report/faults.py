"""What the core's state shows to be wrong."""

import math
from collections.abc import Iterator

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Reason
from chargectl.controller.report.evidence import (
    NO_EFFECT,
    why_dead,
    why_short,
    why_unchanging,
    why_unreachable,
)
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.hindrances import HALTS, hindrances
from chargectl.controller.report.sensor_conditions import time_until_down
from chargectl.controller.report.words import duration
from chargectl.model.down import seconds_until_down

_IMMINENT_PERIODS = 1.0  # A sensor that is being served is reported this long before it would go down.
_SOON_S, _SOON_PERIODS = 3600.0, 180  # One that is not being served gets the shorter of these as notice.


def core_faults(core: Core, now: float) -> Faults:
    found = Faults()
    if core.stopped:
        found[FaultKind.STOP, "emergency"] = HALTS[Reason.STOPPED]
    if core.outage.declared_for:
        found[FaultKind.OUTAGE, ""] = (
            f"{NO_EFFECT}. The relays switch, but no sensor has gained anything from them"
        )
    for number, evidence in why_dead(core.testbed, core.knowledge).items():
        charger = core.testbed.chargers[number].id
        found[FaultKind.DEAD, charger] = (
            f'charger "{charger}": {evidence}. It is planned around. Check its supply and wiring'
        )
    for number in np.flatnonzero(core.interlock.overcharge.sensors()).tolist():
        sensor, per_volt_j = core.testbed.sensors[number], core.testbed.sensors[number].energy_at(1)
        volts, max_v = np.sqrt(np.array([core.estimates.reading[number], sensor.most_j]) / per_volt_j)
        found[FaultKind.OVERVOLTAGE, sensor.id] = (
            f'sensor "{sensor.id}" is at {volts:.2f} V, above its max_v of {max_v:.2f} V, so no charger that '
            "adds to it is switched on until it reports less. Give it a clamp, or move it from the chargers"
        )
    if trouble := core.proposal and core.proposal.trouble:
        planner = core.testbed.control.planner
        found[FaultKind.PLANNER, planner] = (
            f'the planner "{planner}" {trouble.error or "was late"}, so WGP stands in'
        )
    return found | _sensor_faults(core, now)


def _reopens_in_s(core: Core, now: float) -> float:
    """When every charger is free again, if only inhibits with a known end keep any off."""
    interlock = core.interlock
    if interlock.halted or (core.kept_off(now) != interlock.inhibited(now)).any() or core.outage.declared_for:
        return math.inf
    ends = [each.ends for each in interlock.closures.in_force(now, interlock.latency_s)]
    return float(max([*ends, *interlock.hold_until[interlock.held(now, on=False)]], default=math.inf) - now)


def _sensor_faults(core: Core, now: float) -> Faults:
    """The worst sensor of each kind comes first, since a long list is cut short."""
    estimates, period_s = core.estimates, core.testbed.control.period_s
    causes, unchanging, overdue = hindrances(core, now), why_unchanging(core), core.overdue(now)
    down, left_s = core.down(now) & estimates.seen, time_until_down(core, now)  # One never heard is `silent`.
    left_s = np.where(estimates.seen, left_s, np.nan)
    down_by_reading = estimates.down(core.knowledge.noise_j)
    if core.interlock.conditions.connected:  # A sensor that falls silent as it drains has not recovered.
        by_use_s = seconds_until_down(estimates.likely_j(now), estimates.floor, estimates.consumption.drain_w)
        left_s = np.where(overdue & ~down, by_use_s, left_s)
    everyone, unserved = np.arange(len(down)), core.unserved
    warned_early = (unserved | np.isin(everyone, list(causes))) & ~estimates.satisfied
    horizon_s = np.where(warned_early, min(_SOON_S, _SOON_PERIODS * period_s), _IMMINENT_PERIODS * period_s)
    horizon_s = np.where(unserved, horizon_s, np.minimum(horizon_s, _reopens_in_s(core, now) + period_s))
    falling = down | ((left_s < horizon_s) & (core.timeline.rates[-1] < estimates.consumption.drain_w))
    if core.interlock.halted == Reason.STANDBY:  # another daemon may be charging them, unknown to this one
        falling = down
    in_vain = core.interlock.bursts.fruitless and not estimates.fresh(now).any()

    def faults_of(number: int) -> Iterator[tuple[FaultKind, str]]:
        sensor, cause = core.testbed.sensors[number], causes.get(number)
        if unserved[number] and cause:
            if not (falling[number] or estimates.satisfied[number]):
                yield FaultKind.HELD_BACK, "cannot be served meanwhile"
        elif core.reachability.unreachable[number]:
            yield FaultKind.UNREACHABLE, f"is unreachable: {why_unreachable(core, number)}"
        elif number in unchanging:
            yield FaultKind.UNCHANGING, f"is in doubt: {unchanging[number]}"
        if number in core.given_up and not cause:
            why = why_short(core.given_up[number], period_s)
            yield (
                FaultKind.OVERLOAD,
                f"is given up: {sensor.id} {why}. Move it, add a charger, or have it use less",
            )
        if overdue[number]:
            how = "is stale" if estimates.seen[number] else "has never been seen"
            advice = ". Blind charging has woken no sensor, so check the chargers' supply" * bool(in_vain)
            advice = "" if cause else f"{advice}. See what arrives with: ctl listen"
            limit = duration(estimates.stale_after_s[number])
            yield FaultKind.SILENT, f"{how}: no fresh reading within {limit}{advice}"
        if falling[number]:
            state = f"is below its low_v of {sensor.low_v:g} V" if sensor.low_v else "is empty"
            how = f"is going down: about {duration(left_s[number])} are left"
            if down_by_reading[number] and not overdue[number]:
                how = f"is down: it {state}"
            elif down[number]:
                how = f"is probably down: by what it uses, it {state} by now"
            yield FaultKind.DOWN, f"{how}. Ask why with: ctl why {sensor.id}"

    troubled = np.flatnonzero(unserved | overdue | falling | np.isin(everyone, list(unchanging)))
    levels = np.where(down_by_reading, estimates.reading, estimates.uncharged_j(now)) / estimates.capacity
    found = Faults()
    for number in troubled[np.lexsort((levels[troubled], left_s[troubled], ~down[troubled]))].tolist():
        name, cause = core.testbed.sensors[number].id, causes.get(number)
        first = "" if cause in (None, NO_EFFECT) else f"{cause}, and "  # an outage is a fault of its own
        found |= {(kind, name): f'{first}sensor "{name}" {text}' for kind, text in faults_of(number)}
    return found
