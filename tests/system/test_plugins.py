"""Other people's planners and drivers: those written as the manual says, and those that misbehave."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab import CTL, RACK, ctl, hungry
from tests.plugins import install
from tests.testbeds import ROOT, small, write

RELEASED = ROOT / "tests/fixtures/plugins"

# sleep() through PyDLL keeps the interpreter's lock, as a long call into an extension may.
HOG = """
import ctypes, os, pathlib
class Hog:
    def plan(self, problem, deadline):
        pathlib.Path("hogging").write_text(str(os.getpid()))
        ctypes.PyDLL(None).sleep(600)
"""
BROKEN = """
class Broken:
    def plan(self, problem, deadline):
        return 1 / 0
"""


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_the_package_imports_beside_a_users_own_modules_of_the_same_names(tmp_path):
    for name in ("model", "config", "sim", "drivers"):
        (tmp_path / f"{name}.py").write_text("MINE = True\n")
    code = "import chargectl.controller.planners.wgp, chargectl.sim.world, model, drivers; print(model.MINE)"
    assert python(code) == "True\n"


def test_documented_plug_ins_work_with_and_without_ctl(tmp_path, monkeypatch, lab):
    install(
        tmp_path, monkeypatch, (RELEASED / "acme.py").read_text(), module="acme", drivers={"acme": "Acme"}
    )
    planner = (RELEASED / "one_at_a_time.py").read_text()
    install(tmp_path, monkeypatch, planner, module="one", planners={"one": "OneAtATime"})
    same = "import acme, one, chargectl.drivers.relays.protocol as p; print(acme.BadReply is p.BadReply)"
    assert python(same) == "True\n"
    acme = write(tmp_path / "acme.toml", hungry(RACK | {"driver": "acme"}, harvester={"capacity_mj": 0.04}))
    planned = ctl("plan", "--dry-run", "--json", "--planner", "one", "--budget", 30, "-c", acme)
    assert {len(period["on"]) for period in json.loads(planned.stdout)["periods"]} == {1}
    lab.start("run", "--planner", "one")
    assert lab.wait_status(lambda status: status["by"] == "one" and len(status["on"]) == 1)


def test_a_planner_that_keeps_the_interpreters_lock_delays_no_limit_and_no_stop(
    make_lab, tmp_path, monkeypatch
):
    install(tmp_path, monkeypatch, HOG, planners={"hog": "Hog"})
    lab = make_lab(hungry(limits={"max_on_s": 0.6}))
    daemon = lab.charging("run", "--planner", "hog")
    child = Path("/proc", lab.wait(lambda: Path("hogging").exists() and Path("hogging").read_text()))
    assert "was late, so WGP stands in" in lab.wait_fault("planner")
    lab.wait(lambda: lab.bench.powered()[0])
    lab.wait(lambda: not lab.bench.powered()[0], "max_on_s")
    assert lab.ctl("stop").returncode == 0
    assert lab.all_off()
    daemon.kill()
    lab.wait(lambda: not (child / "exe").exists(), "the planner's process to end with the daemon")


@pytest.mark.parametrize(
    "command", ["plan --dry-run", "sim run", "sim sweep --vary chargers --values 3 --layouts 2 --jobs 2"]
)
def test_offline_a_planner_that_raises_is_an_error_with_its_traceback(tmp_path, monkeypatch, command):
    install(tmp_path, monkeypatch, BROKEN, planners={"broken": "Broken"})
    write(tmp_path / "testbed.toml", small())
    option = "--planners" if "sweep" in command else "--planner"
    result = subprocess.run(
        [CTL, *command.split(), option, "broken", "--json"], capture_output=True, text=True
    )
    assert result.returncode == 1 and 'mine.py", line 4, in plan' in result.stderr
    assert '"broken" raised ZeroDivisionError' in json.loads(result.stdout)["errors"][0]


def test_only_the_daemon_stands_wgp_in_and_a_replay_shows_the_error(lab, tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, BROKEN, planners={"broken": "Broken"})
    daemon = lab.charging("run", "--planner", "broken")
    lab.wait_status(lambda status: any("ZeroDivisionError" in fault["text"] for fault in status["faults"]))
    assert daemon.end(signal.SIGTERM) == 0
    result = subprocess.run([CTL, "replay"], capture_output=True, text=True)
    assert result.returncode == 1 and "return 1 / 0" in result.stderr


SPY = """
import os, pathlib, resource

pathlib.Path(f"loaded-by-{os.getpid()}").write_text(str(resource.getrlimit(resource.RLIMIT_DATA)[0]))

class Mine:
    def plan(self, problem):
        return ["c1"]
"""


@pytest.mark.parametrize("command", [["run"], ["plan", "--yes", "--max-periods", "2"]], ids=str)
def test_a_planner_file_runs_only_in_a_process_of_its_own_with_a_memory_cap(make_lab, command):
    Path("mine.py").write_text(SPY)
    lab = make_lab(hungry(control={"planner": "mine.py"}))
    daemon = lab.charging(*command)
    caps = {path.name: int(path.read_text()) for path in Path().glob("loaded-by-*")}
    assert f"loaded-by-{daemon.pid}" not in caps
    assert min(caps.values()) > 0
