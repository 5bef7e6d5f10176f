"""What a newcomer gets wrong is answered with the true cause."""

import pytest

from chargectl.config.errors import InputError, suggest
from chargectl.controller.daemon.fault_log import FaultLog
from chargectl.controller.planners.problem import NEVER
from chargectl.controller.planners.registry import PLANNERS
from chargectl.controller.report.fault_kinds import FaultKind
from chargectl.controller.report.faults import core_faults
from chargectl.controller.report.why import why
from tests.lab import ctl
from tests.unit.test_sustain import lab, simulation, status


def test_a_planners_file_without_its_ending_is_suggested(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").touch()
    with pytest.raises(InputError, match=r'Did you mean "mine\.py"'):
        PLANNERS.load("mine")


def test_a_long_list_of_choices_says_how_many_are_left_out():
    assert suggest("?", map(str, range(30))).endswith("22, 23, and 6 more.")


def test_the_wrong_file_in_a_rehearsal_and_an_unasked_planner_are_pointed_out(tmp_path):
    ctl("init", "--example", "powercast", cwd=tmp_path)
    assert (
        "no planner is asked"
        in ctl(
            "plan", "--dry-run", "--goal", "sustain", "--planner", "wgp", "--budget", 0.05, cwd=tmp_path
        ).stderr
    )
    assert "only while ctl sim serve runs" in ctl("status", "-c", "testbed.sim.toml", cwd=tmp_path).stderr
    (tmp_path / "testbed.sim.toml").touch()
    assert "add: -c testbed.sim.toml" in ctl("status", cwd=tmp_path).stderr


def test_a_failed_board_is_not_cured_by_moving_a_sensor():
    sim = simulation(lab())
    sim.lifetime(5)
    sim.core.relays.failed[:] = True
    request = sim.controller.learn(sim.now)
    assert not sim.policy.propose(request, NEVER).given_up
    assert "Move it" not in str(core_faults(sim.core, sim.now))


def test_a_users_planner_is_not_given_the_grounds_of_ours(tmp_path):
    file = tmp_path / "idle.py"
    file.write_text("class Idle:\n    def plan(self, problem):\n        return []\n")
    sim = simulation(lab(control={"planner": str(file)}))
    sim.lifetime(5)
    assert "the planner chose no charger" in why(status(sim), sim.core.testbed.charger_ids[0])


def test_a_late_planner_that_then_raises_is_logged_again(caplog):
    faults = FaultLog()
    for time, text in enumerate(["was late", "raised KeyError", "raised KeyError"]):
        faults.update({(FaultKind.PLANNER, "mine.py"): text}, time)
    assert caplog.messages == ["fault: was late", "fault: raised KeyError"]


def test_the_consumption_of_an_empty_sensor_is_not_stated_as_certain():
    sim = simulation(lab(uses={"middle": 5000}))
    sim.lifetime(30)
    assert "It may use more" in why(status(sim), "middle")
    assert "It may use more" not in why(status(sim), "printer")
