"""The core's state as plain data: what `ctl status`, the dashboard and the record all show."""

import math
from typing import Any

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.switching import OFF, ON
from chargectl.controller.report.reasons import Reasons
from chargectl.controller.report.words import duration
from chargectl.model.arrays import Floats

Status = dict[str, Any]
Faults = dict[tuple[str, str], str]  # by kind and id

_CONFIRMED = {ON: "on", OFF: "off"}


def summarise(core: Core, now: float) -> Status:
    """The part that is quick at any size."""
    testbed, switching, knowledge, proposal = core.testbed, core.switching, core.knowledge, core.proposal
    reasons, period_s, ids = Reasons(core, now), testbed.control.period_s, testbed.charger_ids
    asking, left = core.asking(now), proposal and proposal.periods_left
    eta_s = max(core.charge_until - now + (left - 1) * period_s, 0) if left and not core.blind else None
    if not asking.any():
        eta_s = 0.0 if core.estimates.satisfied.all() and core.estimates.seen.all() else None
    return {
        "name": testbed.name,
        "period": core.period,
        "period_s": period_s,
        "mode": reasons.mode[0],
        "reason": reasons.mode[1],
        "dry_run": core.dry_run,
        "planner": testbed.control.planner,
        "by": proposal.by if proposal else None,
        "model": knowledge.model.name,
        "coherence": knowledge.coherence,
        "phases": None if knowledge.phases is None else _rounded(knowledge.phases),
        "on": [ids[number] for number in np.flatnonzero(switching.commanded)],
        "full": int((core.estimates.satisfied & core.estimates.seen).sum()),
        "asking": int(asking.sum()),
        "eta_s": None if eta_s is None or core.stopped else round(eta_s, 2),
        "confirmed": [ids[number] for number in np.flatnonzero(switching.confirmed == ON)],
    }


def describe(core: Core, now: float) -> Status:
    reasons, switching = Reasons(core, now), core.switching
    chargers = [
        {
            "id": charger.id,
            "commanded": "on" if switching.commanded[number] else "off",
            "confirmed": _CONFIRMED.get(int(switching.confirmed[number]), "unknown"),
            "board": charger.board,
            "reason": reasons.charger(number),
        }
        for number, charger in enumerate(core.testbed.chargers)
    ]
    return summarise(core, now) | {"chargers": chargers, "sensors": _sensors(core, now)}


def _sensors(core: Core, now: float) -> list[Status]:
    estimates, progress, on = core.estimates, core.progress, core.switching.commanded
    fresh, seen = estimates.fresh(now), estimates.seen
    gain = core.knowledge.model.forecast(on[None])[0][0] if on.any() else np.zeros(len(seen))
    states = [~seen, estimates.satisfied, progress.unreachable, fresh]
    columns = {
        "id": core.testbed.sensor_ids,
        "state": np.select(states, ["unknown", "full", "unreachable", "asking"], "unknown").tolist(),
        "telemetry": np.select([fresh, seen], ["fresh", "stale"], "never").tolist(),
        "energy_mj": _rounded(1e3 * estimates.energy(now, core.knowledge)),
        "reading_mj": _rounded(1e3 * estimates.reading),
        "capacity_mj": _rounded(1e3 * estimates.capacity),
        "asks_below_mj": _rounded(1e3 * estimates.asks_below),
        "gain_mj": _rounded(1e3 * gain),
        "age_s": _rounded(np.where(seen, np.maximum(now - estimates.read_at, 0), np.nan), 2),
    }
    sensors = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for number in np.flatnonzero(progress.unreachable).tolist():
        wait_s = (progress.retry_at[number] - core.period) * core.testbed.control.period_s
        retry = f"It is tried again in {duration(wait_s)}" if wait_s > 0 else "It is being tried again"
        sensors[number]["note"] = f"{progress.evidence.get(number, 'it gains nothing')}. {retry}"
    return sensors


def _rounded(values: Floats, digits: int = 6) -> list[float | None]:
    return [None if math.isnan(value) else value for value in np.round(values, digits).tolist()]


def faults(core: Core, now: float) -> Faults:
    estimates, sensors, found = core.estimates, core.testbed.sensors, Faults()
    for number, evidence in core.knowledge.dead.items():
        charger = core.testbed.chargers[number].id
        found["dead", charger] = (
            f'charger "{charger}": {evidence}. It is planned around. Check its supply and wiring'
        )
    for number in np.flatnonzero(core.progress.unreachable).tolist():
        sensor = sensors[number].id
        found["unreachable", sensor] = f'sensor "{sensor}" is unreachable: {core.progress.evidence[number]}'
    overdue = ~estimates.fresh(now) & (estimates.seen | (now - core.started_at > estimates.stale_after_s))
    for number in np.flatnonzero(overdue).tolist():
        sensor, limit = sensors[number].id, duration(estimates.stale_after_s[number])
        how = "is stale" if estimates.seen[number] else "has never been seen"
        found["silent", sensor] = (
            f'sensor "{sensor}" {how}: no fresh reading within {limit}. See what arrives with: ctl listen'
        )
    if core.proposal and core.proposal.trouble:
        planner = core.testbed.control.planner
        found["planner", planner] = f'the planner "{planner}" {core.proposal.trouble}, so WGP stands in'
    return found
