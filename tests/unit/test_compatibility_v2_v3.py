"""The formats of releases 0.2 and 0.3 must open whole too. Never regenerate these fixtures.

Both are from a run under `sustain` with a released stop, a hold off and a stop. `v2/` also has a script and a
phase step, and `v3/` a sensor out of reach. Each `-values.json` is what the code that wrote it reads from it.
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

V2, V3 = (json.loads((ROOT / f"tests/fixtures/{name}-values.json").read_text()) for name in ("v2", "v3"))
VALUES = {"v2": V2, "v3": V3}


def stored_by(version):
    shutil.copytree(ROOT / "tests/fixtures" / version, ".", dirs_exist_ok=True)
    return RecordReader(Path("state"))


@pytest.mark.parametrize(("version", "table"), [(v, table) for v in VALUES for table in VALUES[v]["export"]])
def test_every_exported_row(run, version, table):
    stored_by(version)
    rows, expected = run("export", "--json", "--table", table).json["rows"], VALUES[version]["export"][table]
    assert [{key: row[key] for key in expected[0]} for row in rows] == expected


@pytest.mark.parametrize("version", VALUES)
def test_the_stop(run, version):
    stored_by(version)
    assert len(run("status", "--json").json["stops"]) == 1


@pytest.mark.parametrize("version", VALUES)
def test_the_checkpoints_and_the_journal(run, version):
    stored_by(version)
    assert run("replay", "--json").json["periods"] == len(VALUES[version]["export"]["periods"])


@pytest.mark.parametrize("version", VALUES)
def test_the_note_of_the_wiring(version):
    stored_by(version)
    (board,) = newest_note([Path("wiring.json")]).boards
    assert (board.id, board.read_back, board.may_be_on) == ("rack", True, False)
    assert board.wiring().board.channels == 8


@pytest.mark.parametrize("version", ["v1", *VALUES])
def test_the_record_can_be_plotted(run, version):
    stored_by(version)
    assert run("export", "--plot", "record.svg").code == 0


def test_the_saved_world_of_v2(run):
    stored_by("v2")
    assert run("sim", "run", "--world", "world.json", "--for", "5s").code == 0


def test_the_learned_model_of_v3(run):
    stored_by("v3")
    links_uw = [link["learned_uw"] for link in run("room", "--json").json["links"]]
    assert links_uw == pytest.approx(V3["links_uw"], rel=0.1, abs=1)


@pytest.mark.parametrize(("name", "kind"), [("estimates", SavedEstimates), ("restraints", SavedRestraints)])
def test_the_estimates_and_the_restraints_of_v3(name, kind):
    assert kind.unpack(stored_by("v3").live(name)).model_dump(mode="json").items() >= V3[name].items()


def test_the_learned_model_of_v2(run):
    record = stored_by("v2")
    learning = Learning(load(Path("testbed.toml")))
    restore_learned(learning, unpack_arrays(record.live("learned")))
    memory = learning.learner.memory
    assert memory.gain[memory.stamp > 0] * 1e3 == pytest.approx(V2["observed_mj"])
    room = run("room", "--json").json
    measured_uw = [entry["measured_uw"] for entry in V2["estimates"]["consumption"].values()]
    assert [sensor["consumption_uw"] for sensor in room["sensors"]] == pytest.approx(measured_uw, rel=1e-3)
    links_uw = [link["learned_uw"] for link in room["links"]]
    assert links_uw == pytest.approx(V2["links_uw"], rel=0.1)


def test_the_estimates_of_v2_with_consumption_and_totals():
    record = stored_by("v2")
    testbed, expected = load(Path("testbed.toml")), V2["estimates"]
    core = Core(testbed, Knowledge.fixed(testbed, "coherent"), 0.0)
    restore_estimates(core, SavedEstimates.unpack(record.live("estimates")), whole_round=False)
    assert core.estimates.reading.tolist() == [joules for joules, _ in expected["sensors"].values()]
    measured_uw = [entry["measured_uw"] for entry in expected["consumption"].values()]
    assert core.estimates.consumption.drain_w * 1e6 == pytest.approx(measured_uw)
    assert core.totals.switchings.tolist() == [entry["switchings"] for entry in expected["chargers"].values()]


def test_the_restraints_of_v2():
    restraints = SavedRestraints.unpack(stored_by("v2").live("restraints"))
    stored = restraints.model_dump(exclude={"bursts": {"spent", "patient_for"}})
    assert stored.items() >= (V2["restraints"] | {"version": restraints.version}).items()
    assert restraints.held_off_s["c3"] > 3500


def test_a_damaged_journal_is_named_by_its_period(run):
    stored_by("v2")
    with closing(sqlite3.connect("state/record.sqlite3")) as db, db:
        db.execute("UPDATE periods SET journal = ?", [pack_json([{"event": "nonsense"}])])
    result = run("export", "--table", "readings")
    assert result.code == 2 and "period 1 is damaged" in result.err
