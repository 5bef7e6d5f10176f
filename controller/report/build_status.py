"""The core's state as a status."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.controller.core.core import Core
from chargectl.controller.core.relay_states import OFF, ON, UNKNOWN
from chargectl.controller.report.charger_reasons import ChargerReasons
from chargectl.controller.report.closures import described
from chargectl.controller.report.evidence import why_unserved
from chargectl.controller.report.hindrances import hindrances
from chargectl.controller.report.sensor_conditions import (
    at_capacity,
    being_woken,
    burst_ends_in_s,
    conditions,
    need_ranks,
    next_burst_in_s,
    recent_harvest_w,
    time_until_down,
)
from chargectl.controller.report.set_names import SetNames
from chargectl.controller.report.status import (
    ChargerStatus,
    HowHeard,
    SensorStatus,
    Status,
    Summary,
    Surroundings,
    Switch,
    WakingStatus,
)
from chargectl.controller.report.words import duration
from chargectl.model.arrays import Floats

_CONFIRMED: dict[int, Literal["on", "off"]] = {ON: "on", OFF: "off"}


def summarise(core: Core, now: float, surroundings: Surroundings) -> Summary:
    testbed, relays, knowledge, ids = core.testbed, core.relays, core.knowledge, core.testbed.charger_ids
    mode, reason = ChargerReasons(core, now).mode
    summary: Summary = {
        "name": testbed.name,
        "period": core.period,
        "period_s": testbed.control.period_s,
        "mode": mode,
        "reason": reason,
        "dry_run": core.dry_run,
        "goal": testbed.control.goal,
        "planner": short_name(testbed.control.planner),
        "by": short_name(core.proposal.by) if core.proposal else None,
        "planned": core.is_planners_own,
        "model": knowledge.model.name,
        "coherence": knowledge.coherence,
        "known_to_interfere": knowledge.known_to_interfere(testbed),
        "phases": None if knowledge.phases is None else np.round(knowledge.phases, 6).tolist(),
        "on": [ids[number] for number in np.flatnonzero(relays.commanded)],
        "confirmed": [ids[number] for number in np.flatnonzero(relays.confirmed == ON)],
        "full": int((core.estimates.satisfied & core.estimates.seen).sum()),
        "at_capacity": int(at_capacity(core, now).sum()),
        "asking": int(core.asking(now).sum()),
        "waking": _waking(core, now, surroundings.get("time", now)),
        "eta_s": _time_to_full(core, now),
        "down": int(core.down(now).sum()),
        "radiated_j": round(float(core.totals.radiated_j(now).sum()), 3),
        **surroundings,  # type: ignore[typeddict-item]
    }
    if closures := core.interlock.closures.in_force(now, core.interlock.latency_s):
        declared = [described(testbed, each, surroundings["time"] - now) for each in closures]
        summary["inhibits"] = [*summary["inhibits"], *declared]
    if relays.steps.exist:
        summary["phase_step"] = SetNames(testbed).steps(relays.commanded, relays.steps.commanded)
    return summary


def describe(core: Core, now: float, surroundings: Surroundings, heard: Mapping[int, HowHeard]) -> Status:
    sensors = _sensors(core, now)
    for number, notes in heard.items():
        sensors[number] = {**sensors[number], **notes}
    return {
        **summarise(core, now, surroundings),
        "chargers": _chargers(core, now),
        "sensors": sensors,
    }


def describe_switch(core: Core, now: float, time: float) -> Switch:
    """`time` is `now` in Unix seconds."""
    relays, ids = core.relays, np.array(core.testbed.charger_ids)
    mode, reason = ChargerReasons(core, now).mode
    on, unknown = (ids[relays.confirmed == state].tolist() for state in (ON, UNKNOWN))
    switch = Switch(time=time, period=core.period, on=on, unknown=unknown, mode=mode, reason=reason)
    if relays.steps.exist:
        known = SetNames(core.testbed).steps(relays.confirmed == ON, relays.steps.confirmed)
        switch["phase_step"] = {name: None if step < 0 else step for name, step in known.items()}
    return switch


def _waking(core: Core, now: float, time: float) -> WakingStatus | None:
    if not (sensors := being_woken(core, now)):
        return None
    if core.blind and not core.interlock.halted:
        return WakingStatus(sensors=sensors, until=round(time + burst_ends_in_s(core, now), 2), next=None)
    return WakingStatus(sensors=sensors, until=None, next=round(time + next_burst_in_s(core, now), 2))


def _time_to_full(core: Core, now: float) -> float | None:
    if core.stopped or core.testbed.control.goal == "sustain":
        return None
    if not core.asking(now).any():
        return 0.0 if core.estimates.satisfied.all() and core.estimates.seen.all() else None
    if core.blind or not (periods := core.proposal and core.proposal.periods_left):
        return None
    end = core.interlock.charge_until + (periods - 1) * core.testbed.control.period_s
    return round(max(end - now, 0), 2)


def _chargers(core: Core, now: float) -> list[ChargerStatus]:
    reasons, relays, radiated_j = ChargerReasons(core, now), core.relays, core.totals.radiated_j(now).round(3)
    held_on, held_off = core.interlock.held(now, on=True), core.interlock.held(now, on=False)
    chargers = [
        ChargerStatus(
            id=charger.id,
            commanded="on" if relays.commanded[number] else "off",
            confirmed=_CONFIRMED.get(int(relays.confirmed[number]), "unknown"),
            board=charger.board,
            reason=reasons.charger(number),
            held="on" if held_on[number] else "off" if held_off[number] else None,
            switchings=int(core.totals.switchings[number]),
            radiated_j=float(radiated_j[number]),
        )
        for number, charger in enumerate(core.testbed.chargers)
    ]
    steps = relays.steps
    for number in np.flatnonzero(steps.counts > 1):
        chargers[number]["phase_step"] = int(steps.commanded[number])
        chargers[number]["confirmed_phase_step"] = (
            None if steps.failed[number] else int(steps.confirmed[number])
        )
    return chargers


def _sensors(core: Core, now: float) -> list[SensorStatus]:
    estimates, reachability, on = core.estimates, core.reachability, core.relays.commanded_drive
    fresh, seen = estimates.fresh(now), estimates.seen
    gain = core.knowledge.model.forecast(on[None])[0][0] if on.any() else np.zeros(len(seen))
    causes = hindrances(core, now)
    unserved = {sensor: reason for sensor, reason in why_unserved(core).items() if sensor not in causes}
    cases = [~seen, estimates.satisfied, np.isin(np.arange(len(seen)), list(unserved)), fresh]
    states = np.select(cases, ["unknown", "full", "unreachable", "asking"], "unknown").tolist()
    telemetry = np.select([fresh, seen], ["fresh", "stale"], "never").tolist()
    # The model alone must not fill a sensor that has fallen silent.
    energy_mj = _millijoules(np.where(fresh, estimates.likely_j(now), estimates.reading))
    reading_mj = _millijoules(estimates.reading)
    farads = np.array([sensor.capacitance_f for sensor in core.testbed.sensors], float)
    voltage_v = np.sqrt(2 * np.maximum(estimates.reading, 0) / farads).round(3).tolist()
    capacity_mj, asks_below_mj = _millijoules(estimates.capacity), _millijoules(estimates.asks_below)
    gain_mj, floor_mj = _millijoules(gain), _millijoules(estimates.floor)
    consumption_uw = (1e6 * estimates.consumption.drain_w).round(3).tolist()
    harvest_uw = (1e6 * recent_harvest_w(core, now)).round(1).tolist()
    down, left_s = core.down(now).tolist(), time_until_down(core, now)
    words = conditions(core, now, held_back=np.isin(np.arange(len(seen)), list(causes)))
    down_in_s = left_s.round(1).tolist()
    need = need_ranks(core, now, words, left_s).tolist()
    age_s = np.where(seen, np.maximum(now - estimates.read_at, 0), np.nan).round(2).tolist()
    sensors = [
        SensorStatus(
            id=name,
            state=states[n],
            condition=words[n],
            need=need[n],
            telemetry=telemetry[n],
            energy_mj=_known(energy_mj[n]),
            reading_mj=_known(reading_mj[n]),
            voltage_v=_known(voltage_v[n]),
            capacity_mj=capacity_mj[n],
            asks_below_mj=asks_below_mj[n],
            gain_mj=gain_mj[n],
            age_s=_known(age_s[n]),
            floor_mj=floor_mj[n],
            consumption_uw=consumption_uw[n],
            harvest_uw=_known(harvest_uw[n]),
            down=down[n],
            down_in_s=_known(down_in_s[n]),
        )
        for n, name in enumerate(core.testbed.sensor_ids)
    ]
    for number in np.flatnonzero(core.gone_dark(now)).tolist():
        sensors[number]["gone_dark"] = True
    for number, cause in causes.items():
        sensors[number]["held_back"] = cause
    for number, reason in unserved.items():
        wait_s = (reachability.retry_at[number] - core.period) * core.testbed.control.period_s
        retry = f"It is tried again in {duration(wait_s)}" if wait_s > 0 else "It is being tried again"
        if number in core.given_up:
            retry = "It is taken back once there is room for it"
        sensors[number]["note"] = f"{reason}. {retry}"
    return sensors


def _millijoules(joules: Floats) -> list[float]:
    return list(np.round(1e3 * joules, 6).tolist())


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value
