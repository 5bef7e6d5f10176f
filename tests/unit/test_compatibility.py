"""What version 1 stored must open whole in every later release. Never regenerate these fixtures.

`v1-values.json` is what the release that wrote `v1/` reads from it.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.load import load
from chargectl.controller.core.core import Core
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.policy.learning import Learning
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.blobs import DamagedBlob, pack_json, unpack_json
from chargectl.controller.storage.estimates import SavedEstimates, restore_estimates
from chargectl.controller.storage.files import checksum
from chargectl.controller.storage.learned import restore_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model.arrays import all_sets
from chargectl.sim.channels import true_model
from chargectl.sim.world import make_world
from tests.testbeds import ROOT, case

VALUES = json.loads((ROOT / "tests/fixtures/v1-values.json").read_text())


@pytest.fixture(autouse=True)
def version_1(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path, dirs_exist_ok=True)


def test_the_testbed_file_with_every_section(run):
    checked = run("check", "--json", "-c", "everything.toml").json
    assert (checked["chargers"], checked["sensors"], checked["boards"]) == (2, 3, 2)


def test_the_stop_the_record_and_the_learned_model(run):
    assert run("status", "--json").json["mode"] == "stopped"
    assert run("plan", "--dry-run", "--json").json["model"] == "learned"
    assert "c1 is on" in run("why", "c1", "--period", 1).out
    periods = run("export", "--json", "--table", "periods").json["rows"]
    assert len(periods) > 3 and run("export", "--json", "--table", "readings").json["rows"]
    assert run("replay", "--json").json["periods"] == len(periods)
    assert run("resume", "--json").json["released"]
    assert run("run", "--until-full").code == 0
    assert (
        run("export", "--json", "--table", "periods").json["rows"][len(periods)]["period"] == len(periods) + 1
    )


@pytest.mark.parametrize("table", VALUES["export"])
def test_every_exported_row(run, table):
    """A later release may add columns."""
    rows, expected = run("export", "--json", "--table", table).json["rows"], VALUES["export"][table]
    assert [{key: row[key] for key in expected[0]} for row in rows] == expected


def test_a_replay_makes_the_same_decisions(run):
    replayed = run("replay", "--json").json
    assert replayed.items() >= VALUES["replay"].items()
    assert replayed["as_recorded"] <= 1  # where the two versions' fits of the room lead to different sets
    other = run("replay", "--json", "--planner", "all-on").json
    expected = VALUES["replay_by_all_on"]["differences"]
    assert [{key: row[key] for key in expected[0]} for row in other["differences"]] == expected


def test_the_learned_models_observations_and_predictions():
    learning = Learning(load(Path("testbed.toml")))
    restore_learned(learning, unpack_arrays(RecordReader(Path("state")).live("learned")))
    memory = learning.learner.memory
    assert memory.gain[memory.stamp > 0] * 1e3 == pytest.approx(np.ravel(VALUES["observed_mj"]))
    predicted_mj = learning.knowledge.model.forecast(all_sets(2))[0] * 1e3
    # Another method fits the same observations, so predictions agree only to 2% of the largest.
    assert predicted_mj == pytest.approx(np.array(VALUES["predicted_mj"]), abs=4e-4)


def test_a_large_learned_model_keeps_its_observations_and_what_they_teach():
    """The release learned it in two rounds of the world `phases`, with seed 1 and noise of 0.015 mJ."""
    stored, testbed = unpack_arrays((ROOT / "tests/fixtures/v1-learned-12x50").read_bytes()), case("paper-02")
    learning, sets = Learning(testbed), all_sets(12)[::7]
    restore_learned(learning, stored)
    memory = learning.learner.memory
    for key in ("sets", "seconds", "elapsed", "gain", "filled", "stamp"):
        assert np.array_equal(getattr(memory, key), stored[f"memory.{key}"])
    truth = true_model(testbed, make_world(testbed, "phases", 1).gains, coherent=True).energy(sets)
    assert np.abs(learning.knowledge.model.energy(sets) - truth).sum() < 0.1 * truth.sum()


def test_the_estimates():
    testbed = load(Path("testbed.toml"))
    core = Core(testbed, Knowledge.fixed(testbed, "coherent"), 0.0)
    restore_estimates(
        core, SavedEstimates.unpack(RecordReader(Path("state")).live("estimates")), whole_round=False
    )
    joules, full = zip(*VALUES["estimates"]["sensors"].values(), strict=True)
    assert core.period == VALUES["estimates"]["period"]
    assert (tuple(core.estimates.reading), tuple(core.estimates.satisfied)) == (joules, full)


def test_a_reader_refuses_what_lacks_a_key():
    record, testbed = RecordReader(Path("state")), load(Path("testbed.toml"))
    learned, estimates = unpack_arrays(record.live("learned")), unpack_json(record.live("estimates"))
    for key in ("version", "sensors", "memory.gain", "memory.sets", "memory.stamp"):
        with pytest.raises(DamagedBlob, match=key):
            restore_learned(Learning(testbed), {k: v for k, v in learned.items() if k != key})
    for key in estimates:
        with pytest.raises(DamagedBlob, match=key):
            SavedEstimates.unpack(pack_json({k: v for k, v in estimates.items() if k != key}))


@pytest.mark.parametrize("in_use", [True, False])
def test_the_note_of_the_wiring_stands_in_for_a_file_that_is_gone(in_use):
    note, config = json.loads(Path("wiring.json").read_text()) | {"in_use": in_use}, Path("gone.toml")
    Path(f"state/wiring-{checksum(str(config.resolve()))}.json").write_text(json.dumps(note))
    for _ in ("as it is migrated", "and afterwards"):
        (wiring,) = Bench.of(config).wiring.to_switch_off()
        assert (wiring.board.driver, wiring.inverted) == ("lcus", (False, True))
        assert (wiring.may_be_on, wiring.read_back) == (in_use, False)
