"""What the core's state shows to be wrong."""

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.report.evidence import why_dead, why_given_up
from chargectl.controller.report.status import Faults
from chargectl.controller.report.upkeep import upkeep_faults
from chargectl.controller.report.words import duration


def core_faults(core: Core, now: float) -> Faults:
    estimates, sensors, found = core.estimates, core.testbed.sensors, Faults()
    for number, evidence in why_dead(core.testbed, core.knowledge).items():
        charger = core.testbed.chargers[number].id
        found["dead", charger] = (
            f'charger "{charger}": {evidence}. It is planned around. Check its supply and wiring'
        )
    for number in np.flatnonzero(core.reachability.unreachable).tolist():
        sensor = sensors[number].id
        found["unreachable", sensor] = f'sensor "{sensor}" is unreachable: {why_given_up(core, number)}'
    overdue = ~estimates.fresh(now) & (estimates.seen | (now - core.started_at > estimates.stale_after_s))
    for number in np.flatnonzero(overdue).tolist():
        sensor, limit = sensors[number].id, duration(estimates.stale_after_s[number])
        how = "is stale" if estimates.seen[number] else "has never been seen"
        found["silent", sensor] = (
            f'sensor "{sensor}" {how}: no fresh reading within {limit}. See what arrives with: ctl listen'
        )
    if trouble := core.proposal and core.proposal.trouble:
        planner = core.testbed.control.planner
        found["planner", planner] = f'the planner "{planner}" {trouble.error or "was late"}, so WGP stands in'
    return found | upkeep_faults(core, now)
