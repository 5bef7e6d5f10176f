"""What outlasts a run. It is keyed by id, so that it survives an edit of the testbed file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.policy.policy import Policy
from chargectl.model.learning.memory import Memory
from chargectl.model.state import Arrays, dump, restore

VERSION = 1

_PHYSICAL = ("id", "position_m", "eirp_w", "beam_deg", "heading_deg", "tilt_deg", "phase_deg", "channel")


def _check_version(version: int, what: str) -> None:
    if version > VERSION:
        raise InputError(
            f"The stored {what} is version {version}, and this chargectl reads {VERSION}. Upgrade it."
        )


def _prints(testbed: Testbed) -> tuple[list[str], list[str]]:
    """For each charger and sensor, all that would make its old observations untrue if it changed."""
    pretend = {board.id for board in testbed.boards if board.driver == "sim" or not board.has_real_port}
    chargers = [[*(getattr(c, key) for key in _PHYSICAL), c.board in pretend] for c in testbed.chargers]
    sensors = [
        [s.id, s.position_m, s.capacitance_f, round(testbed.radio.wavelength, 6)] for s in testbed.sensors
    ]
    return list(map(json.dumps, chargers)), list(map(json.dumps, sensors))


def save_learned(policy: Policy) -> Arrays | None:
    if (learner := policy.learner) is None:
        return None
    chargers, sensors = _prints(policy.testbed)
    arrays = dump(learner, only=(*learner.SETTINGS, "memory", "suspects", "drains"))
    return arrays | {
        "version": np.array(VERSION),
        "chargers": np.array(chargers),
        "sensors": np.array(sensors),
    }


def restore_learned(policy: Policy, arrays: Arrays) -> None:
    _check_version(int(arrays["version"]), "learned model")
    if (learner := policy.learner) is None:
        return
    prints, saved = _prints(policy.testbed), (arrays["chargers"].tolist(), arrays["sensors"].tolist())
    if prints == saved:
        restore(learner, arrays)
    else:
        old = Memory(*map(len, saved))
        restore(old, arrays, "memory.")
        places = [{mark: number for number, mark in enumerate(marks)} for marks in saved]
        chargers, sensors = (
            np.array([place.get(mark, -1) for mark in marks])
            for place, marks in zip(places, prints, strict=True)
        )
        learner.memory.adopt(old, chargers, sensors)
    if learner.observations:
        learner.refit_all(settled=prints == saved)
    policy.refresh()


def save_estimates(core: Core) -> dict[str, Any]:
    estimates = core.estimates
    rows = zip(core.testbed.sensor_ids, estimates.reading.tolist(), estimates.satisfied.tolist(), strict=True)
    sensors = {sensor: [joules, full] for sensor, joules, full in rows if not np.isnan(joules)}
    return {"version": VERSION, "period": core.period, "sensors": sensors}


def restore_estimates(core: Core, saved: Mapping[str, Any], now: float, whole_round: bool) -> None:
    """A restored reading is never fresh. In a `whole_round`, a sensor that was full earlier asks too."""
    _check_version(saved["version"], "state")
    core.period = max(core.period, saved["period"])
    for number, sensor in enumerate(core.testbed.sensor_ids):
        if sensor in saved["sensors"] and not core.estimates.seen[number]:
            joules, full = saved["sensors"][sensor]
            core.estimates.reading[number], core.estimates.satisfied[number] = (
                joules,
                full and not whole_round,
            )
    core.switching.begin_dwell(now)
