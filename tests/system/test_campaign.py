"""A measurement campaign on emulated boards: scripts, labels, and the record of both."""

import json
import signal

import pytest

from tests.lab import hungry


def test_scripts_run_with_no_telemetry_end_at_a_stop_and_are_summed_up_by_label(make_lab, tmp_path):
    lab = make_lab(hungry(limits={"max_on": 2}), world=None)
    (tmp_path / "steps.csv").write_text("on,periods\nc1,2\n,1\nc1 c2 c3,2\n")
    result = lab.ctl("run", "--script", "steps.csv", "--label", "antenna A", "--json")
    told = json.loads(result.stdout)
    assert result.returncode == 0 and told["complete"] and "row 3 will be cut" in result.stderr
    assert told["cut"] == [{"row": 3, "charger": "c3", "periods": 2, "by": "max_on = 2"}]

    (tmp_path / "long.csv").write_text("on,periods\nc3,9999\n")
    daemon = lab.charging("run", "--script", "long.csv", "--label", "B")
    lab.ctl("stop")
    assert daemon.end() == 1 and "A stop ended the script" in daemon.output and lab.all_off()
    assert "A stop is in force" in lab.ctl("run", "--script", "long.csv").stderr

    def exported(*options):
        return json.loads(lab.ctl("export", "--json", *options).stdout)["rows"]

    periods = exported("--table", "periods", "--label", "antenna A")
    assert [p["on"] for p in periods if p["on"]] == [["c1"]] * 2 + [["c1", "c2"]] * 2
    first, second = exported("--table", "runs")
    assert (first["label"], first["planner"], first["periods_on"]) == ("antenna A", "script", 4)
    assert first["radiated_j"] == pytest.approx(6 * 0.2 * 4, rel=0.5) and first["heard"] == 0
    assert exported("--table", "runs", "--label", "B") == [second] and second["switchings"] == 2
    assert 'Did you mean "antenna A"?' in lab.ctl("export", "--label", "antenna a").stderr
    assert json.loads(lab.ctl("replay", "--json").stdout)["identical"]


def test_the_daemon_runs_a_planner_from_a_file_and_replay_says_if_it_has_moved(lab, tmp_path):
    (tmp_path / "Mine.py").write_text("class Mine:\n    def plan(self, problem):\n        return 'c3'\n")
    daemon = lab.start("run", "--planner", "Mine.py")
    lab.wait_status(lambda status: status["on"] == ["c3"] and status["by"].endswith("Mine.py"))
    assert daemon.end(signal.SIGTERM) == 0
    assert json.loads(lab.ctl("replay", "--json").stdout)["identical"]
    (tmp_path / "Mine.py").rename("moved.py")
    result = lab.ctl("replay")
    assert result.returncode == 2 and "If it has moved, name it with --planner" in result.stderr
    assert lab.ctl("replay", "--planner", "moved.py").returncode == 0
