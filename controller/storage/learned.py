"""The learned model as it is stored. It names each charger and sensor, so it survives an edit."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from chargectl.config.errors import refuse_if_later
from chargectl.config.relay_identity import RelayFinder, RelayIdentity
from chargectl.config.schema import Testbed
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays, Stored, attributes, copied, unpack_arrays
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.model.arrays import Floats
from chargectl.model.learning.learner import Learner
from chargectl.model.learning.memory import Memory
from chargectl.model.learning.pooling import HypothesisFit

# Version 1 held another method's fit, of which only the observations are still of use.
# Version 3 adds how each charger was wired, the spread of the timing, the threshold and the consumption.
VERSION = 3
_SPREADS = (
    "link_gain", "link_phase", "sensor_gain", "position", "charger_gain", "charger_phase", "reading",
    "harvest", "fading", "timing",
)  # fmt: skip
# Each stored key, with the attribute of the learner that it holds. The keys are the format, and never change.
_ATTRIBUTES = {
    "memory.shift_patterns": "memory.shifts.patterns",
    "batches": "batches",
    "calm": "subsampler.calm",
    "rivals.recounted_at": "hypotheses.all_fitted_at",
    **{f"rivals.{name}": f"hypotheses.{name}" for name in ("leader", "adding_lead", "age", "fitted_at")},
}
_SINCE_VERSION_3 = {"consumption.mean_w": "spending.mean_w", "consumption.sd_w": "spending.sd_w"}


def save_learned(learning: Learning) -> Arrays | None:
    if (learner := learning.learner) is None:
        return None
    chargers, sensors = fingerprints(learning.testbed)
    wiring = list(map(json.dumps, _connections(learning.testbed)))
    marks = {"version": VERSION, "chargers": chargers, "sensors": sensors, "wiring": wiring}
    return copied(marks) | _state_of(learner)


def load_learned(learning: Learning, blob: bytes) -> None:
    """Give `learning` the stored model. If that is damaged, it is left as new and DamagedBlob is raised."""
    try:
        restore_learned(learning, unpack_arrays(blob))
    except (DamagedBlob, LookupError, ValueError, TypeError) as error:
        learning.forget()
        raise DamagedBlob(str(error)) from None


def restore_learned(learning: Learning, arrays: Arrays) -> None:
    stored = Stored(arrays)
    refuse_if_later("The stored learned model", version := stored.value("version"), VERSION)
    if (learner := learning.learner) is None:
        return
    ours = fingerprints(learning.testbed)
    theirs = stored.array("chargers").tolist(), stored.array("sensors").tolist()
    if version > 2:
        _strike_rewired(theirs[0], stored.array("wiring").tolist(), learning.testbed)
    settled = version > 1 and ours == theirs and np.array_equal(stored.array("near"), learner.links.near)
    if settled:
        _restore_state(learner, stored, version)
    else:
        old = Memory(*map(len, theirs))
        _fill(_of_memory(old, version), stored)
        if version > 1:
            old.shifts.patterns = stored.array("memory.shift_patterns")
        places = [{mark: number for number, mark in enumerate(marks)} for marks in theirs]
        chargers, sensors = (
            np.array([place.get(mark, -1) for mark in marks])
            for place, marks in zip(places, ours, strict=True)
        )
        learner.memory.adopt(old, chargers, sensors)
    if learner.observations:
        learner.refit_all(settled)  # even if settled, since the file may now describe another harvester
    learning.refresh()


def fingerprints(testbed: Testbed) -> tuple[list[str], list[str]]:
    """For each charger and sensor, all that would make its old observations untrue if it changed."""
    pretend = {b.id for b in testbed.boards if b.driver == "sim" or (b.port and not b.has_real_port)}
    chargers = [
        [
            c.id,
            c.position_m,
            c.eirp_w,
            c.beam_deg,
            c.heading_deg,
            c.tilt_deg,
            c.phase_deg,
            c.channel,
            c.board in pretend,
        ]
        for c in testbed.chargers
    ]
    sensors = [
        [s.id, s.position_m, s.capacitance_f, round(testbed.radio.wavelength, 6)]
        + ([s.beam_deg, s.heading_deg, s.tilt_deg] if s.beam_deg else [])
        for s in testbed.sensors
    ]
    return list(map(json.dumps, chargers)), list(map(json.dumps, sensors))


class _Connection(NamedTuple):
    charger: str
    relay: RelayIdentity | None
    inverted: bool
    step_channels: list[int] | None


def _connections(testbed: Testbed) -> list[_Connection]:
    inverted = {wiring.board.id: wiring.inverted for wiring in testbed.wirings()}
    return [
        _Connection(c.id, relay, bool(c.board and inverted[c.board][c.coil]), c.phase_channels)
        for c, relay in zip(testbed.chargers, testbed.relays(), strict=True)
    ]


def _strike_rewired(marks: list[str], stored: list[str], testbed: Testbed) -> None:
    """Blank the fingerprint of each charger whose observations were made through other wiring."""
    present, finder = _connections(testbed), RelayFinder(testbed.relays())
    numbers = {connection.charger: number for number, connection in enumerate(present)}
    for place, entry in enumerate(stored):
        old = _Connection(*json.loads(entry))
        number = numbers.get(old.charger)
        if number is None or not (old.relay and (new := present[number]).relay):
            continue
        if old.inverted != new.inverted:  # it was on whenever we took it for off, so every set was wrong
            marks[:] = [""] * len(marks)
        same_steps = not (old.step_channels and new.step_channels) or old.step_channels == new.step_channels
        if finder.find(RelayIdentity(*old.relay)) != number or not same_steps:
            marks[place] = ""


def learning_checkpoint(learning: Learning) -> Arrays:
    """The whole state of the learning, so that a replay goes on exactly as the run did."""
    arrays = copied(
        {"work": learning.work, "retest_at": learning.retest_at, "retest_pause": learning.retest_pause}
    )
    return arrays | (_state_of(learning.learner, "learner.") if learning.learner else {})


def restore_learning_checkpoint(learning: Learning, stored: Stored, version: int) -> None:
    """`version` is the checkpoint's."""
    _fill({"retest_at": learning.retest_at, "retest_pause": learning.retest_pause}, stored)
    if version > 1:
        learning.work = stored.value("work")
    if learner := learning.learner:
        if version > 1:
            _restore_state(learner, stored.under("learner."), version)
        else:
            _fill(_of_memory(learner.memory, version), stored.under("learner."))
            if learner.observations:
                learner.refit_all()
    learning.refresh()


def _state_of(learner: Learner, prefix: str = "") -> Arrays:
    fits = learner.hypotheses.fits
    values = attributes(learner, _ATTRIBUTES | _SINCE_VERSION_3) | {
        "near": learner.links.near,
        "rivals.evidence": [each.evidence for each in fits],
        "rivals.modes": [each.modes for each in fits],
        "rivals.offsets": [each.shared.offsets for each in fits],
        "rivals.threshold": [each.shared.threshold for each in fits],
        "rivals.doubt": [each.shared.doubt for each in fits],
    }
    for name in _SPREADS:
        values[f"rivals.spreads.{name}"] = [getattr(each.shared.spreads, name) for each in fits]
    return copied(_own_arrays(learner) | values, prefix)


def _restore_state(learner: Learner, stored: Stored, version: int) -> None:
    """`version` is that of the learned model or of the checkpoint, which have changed together."""
    spreads = [name for name in _SPREADS if version > 2 or name != "timing"]
    _fill(_own_arrays(learner), stored)
    stored.restore(learner, _ATTRIBUTES, any_shape=["memory.shift_patterns"])
    _restore_spending(learner, stored, version)
    hypotheses, stored = learner.hypotheses, stored.under("rivals.")
    for number, fresh in enumerate(hypotheses.fits):

        def own(key: str, like: Floats | float, number: int = number) -> Any:
            return stored.array(key, np.array([like] * len(hypotheses.fits)))[number]

        shared = replace(
            fresh.shared,
            spreads=fresh.shared.spreads._replace(
                **{name: float(own(f"spreads.{name}", 0)) for name in spreads}
            ),
            offsets=own("offsets", fresh.shared.offsets),
            doubt=own("doubt", fresh.shared.doubt),
            threshold=float(own("threshold", 1.0)) if version > 2 else 1.0,
        )
        hypotheses.fits[number] = HypothesisFit(shared, own("modes", fresh.modes), float(own("evidence", 0)))
    learner.rebuild_model()


def _restore_spending(learner: Learner, stored: Stored, version: int) -> None:
    if version > 2:
        stored.restore(learner, _SINCE_VERSION_3)
    else:  # the drains that were fitted then stand in, until the core gives its own
        spending, drains_w = learner.spending, learner.ensemble.drains_w
        spending.mean_w = np.maximum(drains_w.mean(axis=1), 0)
        spending.sd_w = np.hypot(spending.sd_w, drains_w.std(axis=1))


def _own_arrays(learner: Learner) -> Arrays:
    """The learner's arrays themselves, not copies, so that restoring can fill them."""
    dead_chargers = learner.dead_chargers
    return _of_memory(learner.memory, VERSION) | {
        "owed": learner.refit_need,
        "last_spans": learner.wild.last,
        "members": learner.ensemble.members,
        "best": learner.ensemble.best,
        "consumption.noise_scale": learner.spending.noise_scale,
        "suspects.weakness": dead_chargers.weakness,
        "suspects.cleared_at": dead_chargers.cleared_at,
        "suspects.tried_alone": dead_chargers.tried_alone,
        "suspects.silent": dead_chargers.silent,
        "suspects.dead": dead_chargers.dead,
    }


def _of_memory(memory: Memory, version: int) -> Arrays:
    arrays: Arrays = {
        "memory.sets": memory.sets,
        "memory.seconds": memory.seconds,
        "memory.elapsed": memory.elapsed,
        "memory.gain": memory.gain,
        "memory.filled": memory.filled,
        "memory.stamp": memory.stamp,
    }
    later: Arrays = {"memory.emptied": memory.emptied, "memory.shifts": memory.shifts.numbers}
    return arrays | (later if version > 1 else {})


def _fill(arrays: Arrays, stored: Stored) -> None:
    for key, array in arrays.items():
        array[...] = stored.array(key, like=array)
