"""What version 1 stored must open in every later release. Never regenerate these fixtures."""

import shutil
from pathlib import Path

import pytest

from drivers.relays.rescue import wirings_to_switch_off
from drivers.storage.whereabouts import Whereabouts, note_name
from tests.testbeds import ROOT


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


def test_the_note_of_the_wiring():
    Path("wiring.json").rename(Path("state", note_name(Path("gone.toml"))))
    (wiring,), _ = wirings_to_switch_off(Whereabouts.of(Path("gone.toml")))
    assert (wiring.board.driver, wiring.inverted) == ("lcus", (False, True))
