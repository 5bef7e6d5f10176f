"""Which sensors are down or going down, and why."""

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.report.evidence import why_given_up, why_short
from chargectl.controller.report.status import Faults
from chargectl.controller.report.words import duration
from chargectl.model.arrays import Floats

_IMMINENT_PERIODS = 1.0  # for a sensor that is being served
_SOON_S, _SOON_PERIODS = 3600.0, 180  # whichever is shorter, for one that is not


def why_unserved(core: Core) -> dict[int, str]:
    """For each sensor that the controller has given up, for now."""
    unreachable, period_s = (
        np.flatnonzero(core.reachability.unreachable).tolist(),
        core.testbed.control.period_s,
    )
    reasons = {sensor: why_given_up(core, sensor) for sensor in unreachable}
    ids = core.testbed.sensor_ids if core.given_up else []
    return reasons | {s: f"{ids[s]} {why_short(short, period_s)}" for s, short in core.given_up.items()}


def time_until_down(core: Core, now: float) -> Floats:
    """If it got nothing more. NaN for a sensor that uses nothing, or has no fresh reading."""
    estimates, drain_w = core.estimates, core.estimates.consumption.drain_w
    left_j = np.maximum(estimates.energy(now) - estimates.floor, 0)
    seconds = np.divide(left_j, drain_w, out=np.full_like(left_j, np.nan), where=drain_w > 0)
    return np.where(
        estimates.down(core.knowledge.noise_j), 0, np.where(estimates.fresh(now), seconds, np.nan)
    )


def upkeep_faults(core: Core, now: float) -> Faults:
    estimates, sensors, period_s = core.estimates, core.testbed.sensors, core.testbed.control.period_s
    found, drain_w = Faults(), estimates.consumption.drain_w
    cure = (
        "A board cannot be used, so see to that first"
        if core.relays.failed.any()
        else "Move it, add a charger, or have it use less"
    )
    for number, shortfall in core.given_up.items():
        name = sensors[number].id
        found["overload", name] = (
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
        found["down", sensor.id] = f'sensor "{sensor.id}" {how}. Ask why with: ctl why {sensor.id}'
    return found
