"""The core's whole state at one moment, from which the periods that follow can be replayed."""

from typing import Any

import numpy as np

from chargectl.config.errors import refuse_if_later
from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Conditions
from chargectl.controller.core.interlock import Reason, Verdict
from chargectl.controller.core.messages import Grounds
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays, Stored, attributes, copied
from chargectl.controller.storage.learned import learning_checkpoint, restore_learning_checkpoint

VERSION = 4

_CORE, _LEARNING = "core.", "strategist."  # the prefixes of the core's keys and of the learner's


def _under(key: str, path: str, names: str) -> dict[str, str]:
    return {f"{key}.{name}": f"{path}.{name}" for name in names.split()}


# Each stored key, with the attribute of the core that it holds. The keys are the format, and never change.
_CONSUMPTION = _under(
    "consumption",
    "estimates.consumption",
    "given mean_w variance scatter usual surge_j surprises falls span unbroken",
)
_GROWING = _under("timeline", "timeline", "starts sets rates doubts")  # these have no fixed shape
_CLOSURES = {"closures": "interlock.closures.table"}
_SINCE_VERSION_4 = _CLOSURES | {"ahead_j": "estimates.ahead_j", "gained_at": "reachability.gained_at"}
_SINCE_VERSION_4 |= _under("noise", "estimates.noise", "share earlier deviations")
_SINCE_VERSION_3 = _under("waking", "interlock.bursts", "spent patient_until blind vouched")
_SINCE_VERSION_3 |= _under("estimates", "estimates", "ceiling consumption.harvest_j dropped before_doubt")
_SINCE_VERSION_3 |= _under("outage", "outage", "sums_j missed arrived missed_now fruitless declared_for")
_SINCE_VERSION_2 = _CONSUMPTION | {
    "estimates.gap_s": "estimates.gap_s",
    "timeline.unknown_until": "timeline.unknown_until",
    "switching.has_worked": "relays.has_worked",
}
_SINCE_VERSION_1 = {
    "period": "period",
    "round_period": "round_period",
    "started_at": "started_at",
    "probed": "probed",
    **_GROWING,
    **_under("estimates", "estimates", "reading read_at seen satisfied filled jumped"),
    **_under("observer", "observer", "start start_at"),
    **_under(
        "progress", "reachability", "mark expected strikes probes unreachable give_up_at pause retry_at"
    ),
    "charge_until": "interlock.charge_until",
    "hold_on": "interlock.hold_on",
    "hold_until": "interlock.hold_until",
    "waking.used": "interlock.bursts.used",
    "waking.bursts": "interlock.bursts.fruitless",
    "waking.next_at": "interlock.bursts.next_period",
    "switching.barred_until": "interlock.rest_until",
    "switching.latency_s": "interlock.latency_s",
    "switching.offs_at": "relays.last_off_at",
    **_under(
        "switching", "relays", "commanded confirmed maybe_on failed serial off_serial duty.on duty.since"
    ),
}
_WITH_PHASE_STEPS = {
    "steps.planned": "interlock.planned_steps",
    **_under("steps", "relays.steps", "commanded confirmed serial answered"),
}
_CONDITIONS = ("stopped", "connected", "leader")


def _paths(core: Core, version: int) -> dict[str, str]:
    later = (_SINCE_VERSION_2 if version > 1 else {}) | (_SINCE_VERSION_3 if version > 2 else {})
    later |= _SINCE_VERSION_4 if version > 3 else {}
    return _SINCE_VERSION_1 | later | (_WITH_PHASE_STEPS if core.relays.steps.exist else {})


def checkpoint_of_learning(learning: Learning) -> Arrays:
    return {_LEARNING + key: array for key, array in learning_checkpoint(learning).items()}


def checkpoint_of_core(core: Core) -> Arrays:
    values = attributes(core, _paths(core, VERSION))
    values |= {key: getattr(core.interlock.conditions, key) for key in _CONDITIONS}
    values |= {"planned": core.planned, "blind": core.blind, "scripted": core.scripted}
    return copied({"version": VERSION}) | copied(values, _CORE)


def checkpoint_version(arrays: Arrays) -> int:
    return int(Stored(arrays).value("version")) if "version" in arrays else 1


def recorded_testbed(settings: dict[str, Any], version: int) -> Testbed:
    """Settings that were at their default are not stored, so older ones get the defaults of their time."""
    if version < 4:
        settings.setdefault("control", {}).setdefault("wake_periods", 0)
        for point in settings.get("limits", {}).get("exposure", ()):
            point.setdefault("reflection", 1.0)
        for sensor in settings["sensors"]:
            sensor["max_v"] = 1e6
    return Testbed.model_validate(settings)


def restore_checkpoint(arrays: Arrays, core: Core, learning: Learning) -> None:
    """Restore into a new core and a new `Learning` of the same testbed."""
    version = checkpoint_version(arrays)
    refuse_if_later("The record's checkpoint", version, VERSION)
    restore_learning_checkpoint(learning, Stored(arrays, _LEARNING), version)
    stored, interlock, core.knowledge = Stored(arrays, _CORE), core.interlock, learning.knowledge
    stored.restore(core, _paths(core, version), any_shape=_GROWING | _CLOSURES)
    core.estimates.consumption.refresh()
    interlock.conditions = Conditions(*map(stored.value, _CONDITIONS))
    planned = stored.array("planned", like=core.planned)
    interlock.plan = Verdict(np.where(planned, Reason.PLANNED, Reason.NOT_ASKED))
    interlock.grounds = Grounds.WAKING if stored.value("blind") else Grounds.SENSORS_ASK
    if version == 1:
        core.relays.has_worked[:] = True
    elif stored.value("scripted"):
        interlock.grounds = Grounds.SCRIPT
