"""Version 2 of each format, and version 1 of the restraints, must open whole too. Never regenerate these.

`v2/` is from a script and a run under `sustain` with a phase step, a released stop, a hold off and a stop.
`v2-values.json` is what the code that wrote it reads from it.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from chargectl.config.load import load
from chargectl.controller.core.core import Core
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.policy.learning import Learning
from chargectl.controller.shutoff.wiring_note import newest_note
from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.blobs import pack_json
from chargectl.controller.storage.estimates import SavedEstimates, restore_estimates
from chargectl.controller.storage.learned import restore_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import SavedRestraints
from tests.testbeds import ROOT

VALUES = json.loads((ROOT / "tests/fixtures/v2-values.json").read_text())


@pytest.fixture(autouse=True)
def record(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v2", tmp_path, dirs_exist_ok=True)
    return RecordReader(tmp_path / "state")


@pytest.mark.parametrize("table", VALUES["export"])
def test_every_exported_row(run, table):
    rows, expected = run("export", "--json", "--table", table).json["rows"], VALUES["export"][table]
    assert [{key: row[key] for key in expected[0]} for row in rows] == expected


def test_the_stop_the_checkpoints_the_journal_and_the_saved_world(run):
    assert len(run("status", "--json").json["stops"]) == 1
    assert run("replay", "--json").json["periods"] == len(VALUES["export"]["periods"])
    assert run("sim", "run", "--world", "world.json", "--for", "5s").code == 0


def test_the_learned_model(run, record):
    learning = Learning(load(Path("testbed.toml")))
    restore_learned(learning, unpack_arrays(record.live("learned")))
    memory = learning.learner.memory
    assert memory.gain[memory.stamp > 0] * 1e3 == pytest.approx(VALUES["observed_mj"])
    room = run("room", "--json").json
    measured_uw = [entry["measured_uw"] for entry in VALUES["estimates"]["consumption"].values()]
    assert [sensor["consumption_uw"] for sensor in room["sensors"]] == pytest.approx(measured_uw, rel=1e-3)
    links_uw = [link["learned_uw"] for link in room["links"]]
    assert links_uw == pytest.approx(VALUES["links_uw"], rel=0.1)


def test_the_estimates_with_consumption_and_totals(record):
    testbed, expected = load(Path("testbed.toml")), VALUES["estimates"]
    core = Core(testbed, Knowledge.fixed(testbed, "coherent"), 0.0)
    restore_estimates(core, SavedEstimates.unpack(record.live("estimates")), whole_round=False)
    assert core.estimates.reading.tolist() == [joules for joules, _ in expected["sensors"].values()]
    measured_uw = [entry["measured_uw"] for entry in expected["consumption"].values()]
    assert core.estimates.consumption.drain_w * 1e6 == pytest.approx(measured_uw)
    assert core.totals.switchings.tolist() == [entry["switchings"] for entry in expected["chargers"].values()]


def test_the_restraints_and_the_note_of_the_wiring(record):
    restraints = SavedRestraints.unpack(record.live("restraints"))
    stored = restraints.model_dump(exclude={"bursts": {"spent", "patient_for"}})
    assert stored.items() >= (VALUES["restraints"] | {"version": restraints.version}).items()
    assert restraints.held_off_s["c3"] > 3500
    (board,) = newest_note([Path("wiring.json")]).boards
    assert (board.id, board.read_back, board.may_be_on, board.wiring().board.channels) == (
        "rack",
        True,
        False,
        8,
    )


def test_a_damaged_journal_is_named_by_its_period(run):
    with closing(sqlite3.connect("state/record.sqlite3")) as db, db:
        db.execute("UPDATE periods SET journal = ?", [pack_json([{"event": "nonsense"}])])
    result = run("export", "--table", "readings")
    assert result.code == 2 and "period 1 is damaged" in result.err
