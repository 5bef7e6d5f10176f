"""Version 3 of each format, and version 2 of the restraints, must open whole too. Never regenerate these.

`v3/` is from a run under `sustain` with a sensor out of reach, a released stop, a hold off and a stop.
`v3-values.json` is what the code that wrote it reads from it.
"""

import json
import shutil
from pathlib import Path

import pytest

from chargectl.controller.shutoff.wiring_note import newest_note
from chargectl.controller.storage.estimates import SavedEstimates
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import SavedRestraints
from tests.testbeds import ROOT

VALUES = json.loads((ROOT / "tests/fixtures/v3-values.json").read_text())


@pytest.fixture(autouse=True)
def record(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v3", tmp_path, dirs_exist_ok=True)
    return RecordReader(tmp_path / "state")


@pytest.mark.parametrize("table", VALUES["export"])
def test_every_exported_row(run, table):
    rows, expected = run("export", "--json", "--table", table).json["rows"], VALUES["export"][table]
    assert [{key: row[key] for key in expected[0]} for row in rows] == expected


def test_the_stop(run):
    assert len(run("status", "--json").json["stops"]) == 1


def test_the_checkpoints_and_the_journal(run):
    assert run("replay", "--json").json["periods"] == len(VALUES["export"]["periods"])


def test_the_learned_model(run):
    links_uw = [link["learned_uw"] for link in run("room", "--json").json["links"]]
    assert links_uw == pytest.approx(VALUES["links_uw"], rel=0.1, abs=1)


@pytest.mark.parametrize(("name", "kind"), [("estimates", SavedEstimates), ("restraints", SavedRestraints)])
def test_the_estimates_and_the_restraints(record, name, kind):
    assert kind.unpack(record.live(name)).model_dump(mode="json").items() >= VALUES[name].items()


def test_the_note_of_the_wiring():
    (board,) = newest_note([Path("wiring.json")]).boards
    assert (board.id, board.read_back, board.may_be_on) == ("rack", True, False)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_the_record_of_each_release_can_be_plotted(run, version):
    shutil.copytree(ROOT / "tests/fixtures" / version, version)
    assert run("export", "-c", f"{version}/testbed.toml", "--plot", "record.svg").code == 0
