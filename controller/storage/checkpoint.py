"""The core's whole state at one moment, from which the periods that follow can be replayed."""

from typing import Any

import numpy as np

from chargectl.config.versions import refuse_if_later
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Conditions
from chargectl.controller.core.interlock import Reason, Verdict
from chargectl.controller.core.messages import Grounds
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays, Stored, copied
from chargectl.controller.storage.learned import learning_checkpoint, restore_learning_checkpoint

VERSION = 3

_CORE, _LEARNING = "core.", "strategist."  # what the keys of each begin with


def checkpoint_of_learning(learning: Learning) -> Arrays:
    return {_LEARNING + key: array for key, array in learning_checkpoint(learning).items()}


def checkpoint_of_core(core: Core) -> Arrays:
    timeline, estimates, progress, observer = core.timeline, core.estimates, core.progress, core.observer
    interlock, relays, bursts = core.interlock, core.relays, core.interlock.bursts
    values = {
        "period": core.period,
        "round_period": core.round_period,
        "started_at": core.started_at,
        "probed": core.probed,
        "timeline.starts": timeline.starts,
        "timeline.sets": timeline.sets,
        "timeline.rates": timeline.rates,
        "timeline.doubts": timeline.doubts,
        "timeline.unknown_until": timeline.unknown_until,
        "estimates.reading": estimates.reading,
        "estimates.read_at": estimates.read_at,
        "estimates.seen": estimates.seen,
        "estimates.satisfied": estimates.satisfied,
        "estimates.filled": estimates.filled,
        "estimates.jumped": estimates.jumped,
        "estimates.gap_s": estimates.gap_s,
        **_consumption(core),
        **_steps(core),
        "observer.start": observer.start,
        "observer.start_at": observer.start_at,
        "progress.mark": progress.mark,
        "progress.expected": progress.expected,
        "progress.strikes": progress.strikes,
        "progress.probes": progress.probes,
        "progress.unreachable": progress.unreachable,
        "progress.give_up_at": progress.give_up_at,
        "progress.pause": progress.pause,
        "progress.retry_at": progress.retry_at,
        "stopped": interlock.conditions.stopped,
        "connected": interlock.conditions.connected,
        "leader": interlock.conditions.leader,
        "planned": interlock.plan.on,
        "blind": interlock.grounds is Grounds.WAKING,
        "scripted": core.scripted,
        "charge_until": interlock.charge_until,
        "hold_on": interlock.hold_on,
        "hold_until": interlock.hold_until,
        "waking.used": bursts.used,
        "waking.bursts": bursts.fruitless,
        "waking.next_at": bursts.next_period,
        "waking.given": bursts.given_j,
        "switching.barred_until": interlock.rest_until,
        "switching.latency_s": interlock.latency_s,
        "switching.commanded": relays.commanded,
        "switching.confirmed": relays.confirmed,
        "switching.maybe_on": relays.maybe_on,
        "switching.failed": relays.failed,
        "switching.has_worked": relays.has_worked,
        "switching.serial": relays.serial,
        "switching.off_serial": relays.off_serial,
        "switching.offs_at": relays.last_off_at,
        "switching.duty.on": relays.duty.on,
        "switching.duty.since": relays.duty.since,
    }
    return copied({"version": VERSION}) | copied(values, _CORE)


def _steps(core: Core) -> dict[str, Any]:
    """A testbed with no phase steps has none of these keys."""
    if not (steps := core.relays.steps).exist:
        return {}
    return {
        "steps.planned": core.interlock.planned_steps,
        "steps.commanded": steps.commanded,
        "steps.confirmed": steps.confirmed,
        "steps.serial": steps.serial,
        "steps.answered": steps.answered,
    }


def _consumption(core: Core) -> dict[str, Any]:
    consumption = core.estimates.consumption
    return {
        "consumption.given": consumption.given,
        "consumption.mean_w": consumption.mean_w,
        "consumption.variance": consumption.variance,
        "consumption.scatter": consumption.scatter,
        "consumption.usual": consumption.usual,
        "consumption.surge_j": consumption.surge_j,
        "consumption.surprises": consumption.surprises,
        "consumption.falls": consumption.falls,
        "consumption.span": consumption.span,
        "consumption.unbroken": consumption.unbroken,
    }


def checkpoint_version(arrays: Arrays) -> int:
    return int(Stored(arrays).value("version")) if "version" in arrays else 1


def restore_checkpoint(arrays: Arrays, core: Core, learning: Learning) -> None:
    """Into a new core and a new `Learning` of the same testbed."""
    version = checkpoint_version(arrays)
    refuse_if_later("The record's checkpoint", version, VERSION)
    if version == 1:
        arrays = copied(_not_in_version_1(core), _CORE) | arrays
    restore_learning_checkpoint(learning, Stored(arrays, _LEARNING), version)
    stored, core.knowledge = Stored(arrays, _CORE), learning.knowledge
    core.period, core.round_period = stored.value("period"), stored.value("round_period")
    core.started_at, core.probed = stored.value("started_at"), stored.value("probed")
    _restore_sensors(core, stored)
    _restore_interlock(core, stored)


def _not_in_version_1(core: Core) -> dict[str, Any]:
    return {
        "scripted": False,
        "estimates.gap_s": core.estimates.gap_s,
        **_consumption(core),
        "timeline.unknown_until": -np.inf,
        "switching.has_worked": np.ones_like(core.relays.failed),
    }


def _restore_sensors(core: Core, stored: Stored) -> None:
    timeline, estimates, progress, observer = core.timeline, core.estimates, core.progress, core.observer
    timeline.starts, timeline.sets = stored.array("timeline.starts"), stored.array("timeline.sets")
    timeline.rates, timeline.doubts = stored.array("timeline.rates"), stored.array("timeline.doubts")
    timeline.unknown_until = stored.value("timeline.unknown_until")

    def each_sensor(key: str) -> Any:
        return stored.array(key, like=estimates.capacity)

    estimates.reading, estimates.read_at = each_sensor("estimates.reading"), each_sensor("estimates.read_at")
    estimates.seen, estimates.satisfied = each_sensor("estimates.seen"), each_sensor("estimates.satisfied")
    estimates.filled, estimates.jumped = each_sensor("estimates.filled"), each_sensor("estimates.jumped")
    observer.start, observer.start_at = each_sensor("observer.start"), each_sensor("observer.start_at")
    progress.mark, progress.expected = each_sensor("progress.mark"), each_sensor("progress.expected")
    progress.strikes, progress.probes = each_sensor("progress.strikes"), each_sensor("progress.probes")
    progress.pause, progress.retry_at = each_sensor("progress.pause"), each_sensor("progress.retry_at")
    progress.unreachable = each_sensor("progress.unreachable")
    progress.give_up_at = each_sensor("progress.give_up_at")
    estimates.gap_s, consumption = each_sensor("estimates.gap_s"), estimates.consumption
    consumption.given = each_sensor("consumption.given")
    consumption.mean_w = each_sensor("consumption.mean_w")
    consumption.variance = each_sensor("consumption.variance")
    consumption.usual = each_sensor("consumption.usual")
    consumption.scatter = each_sensor("consumption.scatter")
    consumption.surge_j = each_sensor("consumption.surge_j")
    consumption.surprises = each_sensor("consumption.surprises")
    consumption.falls = each_sensor("consumption.falls")
    consumption.span = stored.array("consumption.span", like=consumption.span)
    consumption.unbroken = each_sensor("consumption.unbroken")
    consumption.refresh()
    bursts = core.interlock.bursts
    bursts.used, bursts.fruitless = stored.value("waking.used"), stored.value("waking.bursts")
    bursts.next_period, bursts.given_j = stored.value("waking.next_at"), each_sensor("waking.given")


def _restore_interlock(core: Core, stored: Stored) -> None:
    interlock, relays = core.interlock, core.relays

    def each_charger(key: str) -> Any:
        return stored.array(key, like=relays.commanded)

    interlock.conditions = Conditions(*map(stored.value, ("stopped", "connected", "leader")))
    interlock.plan = Verdict(np.where(each_charger("planned"), Reason.PLANNED, Reason.NOT_ASKED))
    interlock.grounds = Grounds.WAKING if stored.value("blind") else Grounds.SENSORS_ASK
    if stored.value("scripted"):
        interlock.grounds = Grounds.SCRIPT
    interlock.charge_until = stored.value("charge_until")
    interlock.hold_on, interlock.hold_until = each_charger("hold_on"), each_charger("hold_until")
    interlock.rest_until = each_charger("switching.barred_until")
    interlock.latency_s = stored.value("switching.latency_s")
    relays.commanded = each_charger("switching.commanded")
    relays.confirmed = each_charger("switching.confirmed")
    relays.maybe_on, relays.failed = each_charger("switching.maybe_on"), each_charger("switching.failed")
    if (steps := relays.steps).exist:
        interlock.planned_steps = each_charger("steps.planned")
        steps.commanded, steps.confirmed = each_charger("steps.commanded"), each_charger("steps.confirmed")
        steps.serial, steps.answered = each_charger("steps.serial"), each_charger("steps.answered")
    relays.has_worked = each_charger("switching.has_worked")
    relays.serial, relays.off_serial = stored.value("switching.serial"), each_charger("switching.off_serial")
    relays.last_off_at = stored.value("switching.offs_at")
    relays.duty.on = each_charger("switching.duty.on")
    relays.duty.since = each_charger("switching.duty.since")
