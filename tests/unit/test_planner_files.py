"""A planner in a user's own file: how it is found, and what it may return."""

import json
import sys

import pytest

from tests.lab import ctl
from tests.plugins import install
from tests.testbeds import ROOT, small, write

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
