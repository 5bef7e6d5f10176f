"""The learner on chargers with phase steps, whose own offsets it is not told."""

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import pack_arrays, unpack_arrays
from chargectl.controller.storage.learned import restore_learned, save_learned
from chargectl.model.learning.step_patterns import StepPatterns
from chargectl.model.phase_steps import phasors
from chargectl.sim.world import make_world
from tests.clocks import counted_clock
from tests.testbeds import case_data

DATA = case_data(
    "paper-00", transmitter={"phase_steps": 4}, radio={"model": "learned"}, control={"plan_budget_s": 0.1}
)
DATA["sensors"] = DATA["sensors"][:20]


def two_rounds(world):
    testbed = from_data(DATA)
    truth = make_world(testbed, world, 0, ["noise_mj=0.015"])
    simulation = Simulation(make_policy(testbed), truth, 0, counted_clock(1e-3))
    rounds = [simulation.round(40) for _ in range(2)]
    assert all(each.complete for each in rounds)
    return simulation, rounds


def test_unknown_offsets_are_learned_and_what_was_seen_outlives_an_edit():
    simulation, rounds = two_rounds("phases")
    assert len(rounds[0].periods) <= 12 and len(rounds[1].periods) <= 7

    edited = DATA | {
        "chargers": DATA["chargers"][::-1],
        "transmitter": DATA["transmitter"] | {"phase_steps": 8},
    }
    learning = Learning(from_data(edited))
    restore_learned(learning, unpack_arrays(pack_arrays(save_learned(simulation.policy.learning))))
    used = np.array(rounds[1].periods) * phasors(np.array(rounds[1].phase_step), np.array(4))
    true_j, believed_j = simulation.room.model.energy(used), learning.knowledge.model.energy(used[:, ::-1])
    assert np.median(np.abs(believed_j / np.maximum(true_j, 1e-9) - 1)[true_j > 2e-4]) < 0.15


def test_where_powers_add_the_steps_are_left_alone():
    simulation, rounds = two_rounds("free")
    assert not np.any(rounds[1].phase_step) and not simulation.policy.learning.knowledge.model.interferes


def test_patterns_that_nothing_uses_are_dropped():
    shifts, rng = StepPatterns(6, (3,)), np.random.default_rng(0)
    drives = phasors(rng.integers(16, size=(600, 6)), np.array(16))
    for number, drive in enumerate(drives):
        shifts.numbers[number % 3] = shifts.numbered(drive[None])[0]
    assert len(shifts.patterns) < 300 and shifts.phasors(shifts.numbers) == pytest.approx(
        drives[-3:], abs=1e-6
    )
