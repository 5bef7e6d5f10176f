"""The formats of releases 0.2 and 0.3 must open whole too. Never regenerate these fixtures.

Both are from a run under `sustain` with a released stop, a hold off and a stop. `v2/` also has a script and a
phase step, and `v3/` a sensor out of reach. Each `-values.json` is what the code that wrote it reads from it.
"""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from chargectl.config.load import load
from chargectl.controller.core.core import Core
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.policy.learning import Learning
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.blobs import pack_json
from chargectl.controller.storage.estimates import SavedEstimates, restore_estimates
from chargectl.controller.storage.files import checksum
from chargectl.controller.storage.learned import restore_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import SavedRestraints, read_restraints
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
def test_the_stop_and_the_hold_off_are_migrated_once(run, version):
    stored_by(version)
    ((charger, left_s),) = VALUES[version]["restraints"]["held_off_s"].items()
    for _ in range(2):
        inhibits = {each["kind"]: each for each in run("status", "--json").json["inhibits"]}
        assert len(run("status", "--json").json["stops"]) == 1 and inhibits["hold"]["chargers"] == [charger]
        assert inhibits["hold"]["until"] - time.time() == pytest.approx(left_s, abs=60)
    assert run("resume").code == run("hold", "all", "off", "--for", "0").code == 0
    for marker in Path(".chargectl").glob("*.migrated-*"):  # as for another user, who has yet to migrate
        marker.unlink()
    assert not run("status", "--json").json["inhibits"]


def test_a_bench_that_went_by_its_name_keeps_its_stop_and_its_record(run):
    stored_by("v3")
    config, name = Path("testbed.toml"), load(Path("testbed.toml")).name
    config.write_text(config.read_text().replace('dir = "state"', ""))
    folder = Path(shutil.move("state", Path("home-state/chargectl", name).absolute()))
    note = json.loads(Path("wiring.json").read_text()) | {"folder": str(folder)}
    (folder / f"wiring-{checksum(str(config.resolve()))}.json").write_text(json.dumps(note))
    assert run("status", "--json").json["mode"] == "stopped"
    assert len(run("export", "--json").json["rows"]) >= len(V3["export"]["periods"])


@pytest.mark.parametrize("version", VALUES)
def test_the_checkpoints_and_the_journal(run, version):
    stored_by(version)
    assert run("replay", "--json").json["periods"] == len(VALUES[version]["export"]["periods"])


@pytest.mark.parametrize("version", VALUES)
def test_the_note_of_the_wiring(version):
    stored_by(version)
    note = Path("wiring.json").read_text().replace('"sim"', '"modbus"')  # An emulator needs no off.
    Path(f"state/wiring-{checksum(str(Path('gone.toml').resolve()))}.json").write_text(note)
    (wiring,) = Bench.of(Path("gone.toml")).wiring.to_switch_off()
    assert (wiring.board.id, wiring.board.channels, wiring.read_back, wiring.may_be_on) == (
        "rack",
        8,
        True,
        False,
    )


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
    expected = {key: value for key, value in V3[name].items() if key != "held_off_s"}  # now inhibits
    assert kind.unpack(stored_by("v3").live(name)).model_dump(mode="json").items() >= expected.items()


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
    stored_by("v2")
    (restraints,) = read_restraints(Bench.of(Path("testbed.toml")).restraints_file, None)
    stored = restraints.model_dump(exclude={"bursts": {"spent", "patient_for"}})
    assert all(stored[key] == value for key, value in V2["restraints"].items() if key != "held_off_s")


def test_a_damaged_journal_is_named_by_its_period(run):
    stored_by("v2")
    with closing(sqlite3.connect("state/record.sqlite3")) as db, db:
        db.execute("UPDATE periods SET journal = ?", [pack_json([{"event": "nonsense"}])])
    result = run("export", "--table", "readings")
    assert result.code == 2 and "period 1 is damaged" in result.err
