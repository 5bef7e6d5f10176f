"""The learned model as it is stored. It names each charger and sensor, so it survives an edit."""

import json

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.config.versions import refuse_if_later
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays, Stored, copied
from chargectl.model.learning.learner import Learner
from chargectl.model.learning.memory import Memory

VERSION = 1


def save_learned(learning: Learning) -> Arrays | None:
    if (learner := learning.learner) is None:
        return None
    chargers, sensors = fingerprints(learning.testbed)
    return copied({"version": VERSION, "chargers": chargers, "sensors": sensors}) | _lasting(learner)


def restore_learned(learning: Learning, arrays: Arrays) -> None:
    stored = Stored(arrays)
    refuse_if_later("The stored learned model", stored.value("version"), VERSION)
    if (learner := learning.learner) is None:
        return
    ours = fingerprints(learning.testbed)
    theirs = stored.array("chargers").tolist(), stored.array("sensors").tolist()
    if ours == theirs:
        _restore_lasting(learner, stored)
    else:
        old = Memory(*map(len, theirs))
        _restore_memory(old, stored.under("memory."))
        places = [{mark: number for number, mark in enumerate(marks)} for marks in theirs]
        chargers, sensors = (
            np.array([place.get(mark, -1) for mark in marks])
            for place, marks in zip(places, ours, strict=True)
        )
        learner.memory.adopt(old, chargers, sensors)
    if learner.observations:
        learner.refit_all(settled=ours == theirs)
    learning.refresh()


def fingerprints(testbed: Testbed) -> tuple[list[str], list[str]]:
    """For each charger and sensor, all that would make its old observations untrue if it changed."""
    pretend = {board.id for board in testbed.boards if board.driver == "sim" or not board.has_real_port}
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
        [s.id, s.position_m, s.capacitance_f, round(testbed.radio.wavelength, 6)] for s in testbed.sensors
    ]
    return list(map(json.dumps, chargers)), list(map(json.dumps, sensors))


def learning_checkpoint(learning: Learning) -> Arrays:
    """Its whole state, so that a replay goes on exactly as the run did."""
    arrays = copied(
        {"refits": learning.refits, "retest_at": learning.retest_at, "retest_pause": learning.retest_pause}
    )
    if learner := learning.learner:
        belief = learner.belief
        working = {
            "falls": learner.falls,
            "backlog": learner.backlog,
            "passes": learner.passes,
            "belief.field": belief.field,
            "belief.own": belief.own,
            "belief.scale": belief.scale,
            "belief.weight": belief.weight,
            "belief.explained": belief.explained,
            "belief.variances": belief.variances,
            "belief.typical_sd": belief.typical_sd,
        }
        arrays |= copied(_lasting(learner) | working, "learner.")
    return arrays


def restore_learning_checkpoint(learning: Learning, stored: Stored, version: int) -> None:
    """`version` is the checkpoint's."""
    learning.refits = stored.value("refits")
    learning.retest_at = stored.array("retest_at", learning.retest_at)
    learning.retest_pause = stored.array("retest_pause", learning.retest_pause)
    if learner := learning.learner:
        stored, belief = stored.under("learner."), learner.belief
        _restore_lasting(learner, stored)
        learner.falls = stored.array("falls", learner.falls)
        learner.backlog = stored.array("backlog", learner.backlog)
        learner.passes = stored.value("passes")
        belief.field = stored.array("belief.field", belief.field)
        belief.own = stored.array("belief.own", belief.own)
        belief.scale = stored.array("belief.scale", belief.scale)
        belief.weight = stored.array("belief.weight", belief.weight)
        belief.explained = stored.array("belief.explained")
        belief.variances = stored.array("belief.variances", belief.variances)
        belief.typical_sd = stored.array("belief.typical_sd", belief.typical_sd)
    learning.refresh()


def _lasting(learner: Learner) -> Arrays:
    memory, suspects = learner.memory, learner.suspects
    return copied(
        {
            "phases": learner.phases,
            "shifted": learner.shifted,
            "errors": learner.errors,
            "surveyed": learner.surveyed,
            "room": learner.room,
            "noise_factor": learner.noise_factor,
            "drains": learner.drains,
            "memory.sets": memory.sets,
            "memory.seconds": memory.seconds,
            "memory.elapsed": memory.elapsed,
            "memory.gain": memory.gain,
            "memory.filled": memory.filled,
            "memory.stamp": memory.stamp,
            "memory.doubt": memory.doubt,
            "suspects.odds": suspects.odds,
            "suspects.expected": suspects.expected,
            "suspects.observed": suspects.observed,
            "suspects.dead": suspects.dead,
        }
    )


def _restore_lasting(learner: Learner, stored: Stored) -> None:
    suspects = learner.suspects
    learner.phases = stored.array("phases", learner.phases)
    learner.shifted = stored.value("shifted")
    learner.errors = stored.array("errors", learner.errors)
    learner.surveyed = stored.value("surveyed")
    learner.room = stored.value("room")
    learner.noise_factor = stored.value("noise_factor")
    learner.drains = stored.array("drains", learner.drains)
    _restore_memory(learner.memory, stored.under("memory."))
    suspects.odds = stored.array("suspects.odds", suspects.odds)
    suspects.expected = stored.array("suspects.expected", suspects.expected)
    suspects.observed = stored.array("suspects.observed", suspects.observed)
    suspects.dead = stored.array("suspects.dead", suspects.dead)


def _restore_memory(memory: Memory, stored: Stored) -> None:
    memory.sets = stored.array("sets", memory.sets)
    memory.seconds = stored.array("seconds", memory.seconds)
    memory.elapsed = stored.array("elapsed", memory.elapsed)
    memory.gain = stored.array("gain", memory.gain)
    memory.filled = stored.array("filled", memory.filled)
    memory.stamp = stored.array("stamp", memory.stamp)
    memory.doubt = stored.array("doubt", memory.doubt)
