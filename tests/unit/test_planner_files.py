"""A planner in a user's own file: how it is found, and what it may return."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from chargectl.config.errors import PlannerError
from chargectl.config.load import from_data
from chargectl.controller.planners.checked import CheckedPlanner
from chargectl.controller.planners.problem import NEVER, Schedule, SetRun, pose
from chargectl.model import build
from tests.lab import ctl
from tests.plugins import install
from tests.testbeds import ROOT, placed, small, write

WHOLE = (ROOT / "tests/fixtures/plugins/one_at_a_time.py").read_text()
WITH_NEIGHBOUR = """
from __future__ import annotations
from dataclasses import dataclass
import model
from chargectl.controller.planners.wgp import Wgp

print("loading")

@dataclass
class Mine(Wgp):
    strength: int = model.STRENGTH
"""


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_file_counts_from_the_testbed_files_folder_and_imports_its_neighbours(tmp_path):
    (folder := tmp_path / "Lab").mkdir()
    (folder / "My Planner.py").write_text(WITH_NEIGHBOUR)
    (folder / "model.py").write_text("STRENGTH = 2\n")
    (folder / "random.py").write_text("raise SystemExit('the standard library was shadowed')\n")
    config = write(folder / "testbed.toml", small(control={"planner": "My Planner.py"}))
    result = ctl("sim", "run", "--json", "-c", config)
    assert json.loads(result.stdout)["rounds"][0]["complete"] and "loading" in result.stderr


def test_on_the_command_line_it_counts_from_the_working_folder_and_an_edit_is_seen(run, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    config = write(tmp_path / "elsewhere/testbed.toml", small(control={"plan_budget_s": 60}))
    (tmp_path / "Mine.py").write_text(WHOLE)
    command = "plan", "--dry-run", "--json", "--planner", "Mine.py:OneAtATime", "-c", config
    assert {len(period["on"]) for period in run(*command).json["periods"]} == {1}
    (tmp_path / "Mine.py").write_text(WHOLE.replace("OneAtATime", "Renamed"))
    assert 'no class "OneAtATime"' in run(*command).err


@pytest.mark.parametrize(
    ("source", "name", "told"),
    [
        (None, "mine.py", "mine.py: cannot be read"),
        ("class Mine:\n  def plan(self)\n", "mine.py", "mine.py, line 2: SyntaxError"),
        ("\n\nimport absent_module\n", "mine.py", "line 3: loading it raised ModuleNotFoundError"),
        ("import sys; sys.exit(0)", "mine.py", "raised SystemExit"),
        ("class Mine: pass", "mine.py", "no class with a method plan"),
        ("def Mine(): pass", "mine.py:Mine", "Mine is not a class with a method plan"),
        ("class Mine: plan = 1", "mine.py:mine", 'Did you mean "Mine"?'),
        ("class A: plan = 1\nclass B(A): pass", "mine.py", "has the classes A, B. Name one, as in mine.py:B"),
        ("", "zzz", "One in a file is named as mine.py:Mine"),
    ],
)
def test_a_file_that_cannot_be_used_is_explained(run, tmp_path, source, name, told):
    if source is not None:
        (tmp_path / "mine.py").write_text(source)
    write(tmp_path / "testbed.toml", small())
    result = run("plan", "--dry-run", "--planner", name)
    assert result.code == 2 and told in result.err


def test_help_lists_installed_planners(tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, "raise SystemExit('help imports none')", planners={"theirs": "Theirs"})
    assert "all-on, theirs, or a class" in " ".join(ctl("run", "--help").stdout.split())


def answered(answer, data=None):
    class Planner:
        def plan(self, problem):
            return answer

    testbed = from_data(data or small())
    problem = replace(pose(testbed, build.fixed_model(testbed, "coherent")), next_only=True)
    return [
        "".join(str(int(flag)) for flag in on) for on in CheckedPlanner("mine", Planner).plan(problem, NEVER)
    ]


@pytest.mark.parametrize(
    ("answer", "sets"),
    [
        (["c3", "c1"], ["101"]),
        (np.array(["c2"]), ["010"]),
        ("c2", ["010"]),
        (np.int64(2), ["001"]),
        ({0, 2}, ["101"]),
        (range(3), ["111"]),
        ((n for n in (1, 2)), ["011"]),
        ([1, 0, 1], ["101"]),
        (np.array([0.0, 1.0, 0.0]), ["010"]),
        ([np.True_, False, False], ["100"]),
        ([], ["000"]),
        ([["c1"], [], [1, 2]], ["100", "000", "011"]),
        (Schedule([SetRun([1, 0, 0], 2.0), SetRun(["c3"], 0), SetRun(["c2"], 1)]), ["100", "100", "010"]),
    ],
)
def test_a_set_may_be_given_as_people_write_it(answer, sets):
    assert answered(answer) == sets


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        (None, "returned None. Return the chargers to switch on"),
        (True, "returned True. Return"),
        ({"c1": True}, "returned {'c1': True}. Return"),
        (["c11"], "'c11', which is not a charger's id. Did you mean"),
        ([3], "the index 3, and the chargers count from 0 to 2"),
        ([-1], "the index -1"),
        ([True, False], "2 booleans for 3 chargers"),
        ([1, 0, 0, 1], "4 zeros and ones for 3 chargers"),
        ([0.5, 1, 0], "can only be on or off"),
        ([np.nan] * 3, "can only be on or off"),
        (["c1", 2], "which is not a set of chargers"),
        (Schedule([SetRun(["c1"], -1)]), "keeps a set for -1 periods"),
        (Schedule([SetRun(["c1"], 1.5)]), "keeps a set for 1.5 periods"),
        (Schedule([np.ones(3, bool)]), "Build it with append"),
        (Schedule(lower_bound="few"), "lower_bound is 'few'"),
    ],
)
def test_a_wrong_return_value_is_explained(answer, told):
    with pytest.raises(PlannerError) as caught:
        answered(answer)
    assert told in str(caught.value)


def test_with_two_chargers_a_zero_and_a_one_are_not_guessed_at():
    two = placed([(0, 0), (1, 0)], [(3, 0)])
    assert answered({0, 1}, two) == answered(range(2), two) == ["11"]
    assert answered(Schedule([SetRun([1, 0], 1)]), two) == ["10"]
    with pytest.raises(PlannerError, match="could be indices, or 0 and 1 for off and on"):
        answered([1, 0], two)


NEXT_SET = """
import numpy as np

class Nearest:
    def plan(self, problem):
        print("thinking")
        missing = problem.missing
        neediest = missing.argmax()
        missing *= 0  # which must change nothing for us
        distances = np.linalg.norm(problem.charger_positions - problem.sensor_positions[neediest], axis=1)
        return problem.charger_ids[distances.argmin()]

class Idle:
    def plan(self, problem):
        return []
"""


@pytest.mark.parametrize("consumption_uw", [0, 3])
def test_a_planner_of_the_next_set_is_asked_period_after_period(run, tmp_path, consumption_uw):
    (tmp_path / "mine.py").write_text(NEXT_SET)
    data = small(harvester={"consumption_uw": consumption_uw}, radio={"model": "coherent"})
    write(tmp_path / "testbed.toml", data)
    plan = run("plan", "--dry-run", "--json", "--planner", "mine.py:Nearest").json
    (simulated,) = run("sim", "run", "--json", "--planner", "mine.py:Nearest").json["rounds"]
    assert plan["complete"] and len(plan["periods"]) > 3
    assert consumption_uw or plan["periods"] == simulated["periods"]
    idle = run("plan", "--dry-run", "--json", "--planner", "mine.py:Idle")
    assert idle.code == 3 and idle.json["periods"] == []
