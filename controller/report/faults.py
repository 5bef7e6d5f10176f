"""What the core's state shows to be wrong."""

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.report.evidence import (
    NO_EFFECT,
    why_dead,
    why_short,
    why_unchanging,
    why_unreachable,
)
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.sensor_conditions import time_until_down
from chargectl.controller.report.words import duration

_IMMINENT_PERIODS = 1.0  # A sensor that is being served is reported this long before it would go down.
_SOON_S, _SOON_PERIODS = 3600.0, 180  # One that is not being served gets the shorter of these as notice.


def core_faults(core: Core, now: float) -> Faults:
    estimates, sensors, found = core.estimates, core.testbed.sensors, Faults()
    if core.outage.declared_for:
        found[FaultKind.OUTAGE, ""] = (
            f"{NO_EFFECT}. The relays switch, but no sensor has gained anything from them"
        )
    for number, evidence in why_dead(core.testbed, core.knowledge).items():
        charger = core.testbed.chargers[number].id
        found[FaultKind.DEAD, charger] = (
            f'charger "{charger}": {evidence}. It is planned around. Check its supply and wiring'
        )
    unchanging = why_unchanging(core)
    for number, evidence in unchanging.items():
        if not core.reachability.unreachable[number]:
            found[FaultKind.UNCHANGING, sensors[number].id] = f'sensor "{sensors[number].id}": {evidence}'
    for number in np.flatnonzero(core.reachability.unreachable).tolist():
        sensor = sensors[number].id
        found[FaultKind.UNREACHABLE, sensor] = (
            f'sensor "{sensor}" is unreachable: {why_unreachable(core, number)}'
        )

    in_vain = core.interlock.bursts.fruitless and not estimates.fresh(now).any()
    advice = "See what arrives with: ctl listen"
    if in_vain:
        advice = f"Blind charging has woken no sensor, so check the chargers' supply. {advice}"
    for number in np.flatnonzero(core.overdue(now)).tolist():
        sensor, limit = sensors[number].id, duration(estimates.stale_after_s[number])
        how = "is stale" if estimates.seen[number] else "has never been seen"
        found[FaultKind.SILENT, sensor] = (
            f'sensor "{sensor}" {how}: no fresh reading within {limit}. {advice}'
        )
    if trouble := core.proposal and core.proposal.trouble:
        planner = core.testbed.control.planner
        found[FaultKind.PLANNER, planner] = (
            f'the planner "{planner}" {trouble.error or "was late"}, so WGP stands in'
        )
    return found | _sensors_going_down(core, now)


def _sensors_going_down(core: Core, now: float) -> Faults:
    estimates, sensors, period_s = core.estimates, core.testbed.sensors, core.testbed.control.period_s
    found, drain_w = Faults(), estimates.consumption.drain_w
    cure = (
        "A board cannot be used, so see to that first"
        if core.relays.failed.any()
        else "Move it, add a charger, or have it use less"
    )
    for number, shortfall in core.given_up.items():
        name = sensors[number].id
        found[FaultKind.OVERLOAD, name] = (
            f'sensor "{name}" is given up: {name} {why_short(shortfall, period_s)}. {cure}'
        )
    down, left_s = estimates.down(core.knowledge.noise_j), time_until_down(core, now)
    unserved = core.reachability.unreachable | bool(core.stopped or core.relays.failed.all())
    unserved[list(core.given_up)] = True
    horizon_s = np.where(unserved, min(_SOON_S, _SOON_PERIODS * period_s), _IMMINENT_PERIODS * period_s)
    soon = (left_s < horizon_s) & (core.timeline.rates[-1] < drain_w)
    for number in np.flatnonzero(down | soon).tolist():
        sensor = sensors[number]
        state = f"is below its low_v of {sensor.low_v:g} V" if sensor.low_v else "is empty"
        how = (
            f"is down: it {state}"
            if down[number]
            else f"is going down: about {duration(left_s[number])} are left"
        )
        found[FaultKind.DOWN, sensor.id] = f'sensor "{sensor.id}" {how}. Ask why with: ctl why {sensor.id}'
    return found
