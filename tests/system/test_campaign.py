"""A script and a planner file under the real daemon."""

import json
import signal


def test_a_stop_from_another_process_ends_a_script(make_lab, tmp_path):
    lab = make_lab(world=None)
    (tmp_path / "long.csv").write_text("on,periods\nc3,9999\n")
    daemon = lab.charging("run", "--script", "long.csv")
    lab.ctl("stop")
    assert daemon.end() == 1
    assert "A stop ended the script" in daemon.stdout
    assert lab.all_off()
    assert "A stop is in force" in lab.ctl("run", "--script", "long.csv").stderr


def test_the_daemon_runs_a_planner_from_a_file_and_replay_says_if_it_has_moved(lab, tmp_path):
    (tmp_path / "Mine.py").write_text("class Mine:\n    def plan(self, problem):\n        return 'c3'\n")
    daemon = lab.start("run", "--planner", "Mine.py")
    lab.wait_status(lambda status: status["on"] == ["c3"] and status["by"].endswith("Mine.py"))
    assert daemon.end(signal.SIGTERM) == 0
    assert json.loads(lab.ctl("replay", "--json").stdout)["identical"]
    (tmp_path / "Mine.py").rename("moved.py")
    result = lab.ctl("replay")
    assert result.returncode == 2 and "or name it with --planner" in result.stderr
    assert lab.ctl("replay", "--planner", "moved.py").returncode == 0
