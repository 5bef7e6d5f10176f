"""`import chargectl`, and the comparison of planners."""

import csv
import json
import subprocess
import sys
import threading
from dataclasses import dataclass

import matplotlib
import numpy as np
import pytest

import chargectl
from chargectl.controller.experiments.intervals import mean_of
from tests.testbeds import small, write


@dataclass
class Always:
    on: tuple = ("c1", "c2")  # which cancel at s1

    def plan(self, problem):
        return self.on


@pytest.fixture
def testbed(tmp_path):
    write(tmp_path / "testbed.toml", small(control={"planner": "wgp"}, radio={"model": "coherent"}))
    return chargectl.load(tmp_path / "testbed.toml")


def python(*arguments):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_importing_it_imports_nothing_until_a_name_is_used():
    assert python("-c", "import chargectl, sys; print({'numpy', 'pydantic'} & set(sys.modules))") == "set()\n"
    assert all(getattr(chargectl, name).__name__ == name for name in chargectl.__all__)


def test_a_plan_and_a_run_are_what_the_commands_give(testbed, run):
    plan, simulated = chargectl.plan(testbed), chargectl.simulate(testbed, world="survey", seed=1)
    assert plan.to_dict()["periods"] == run("plan", "--dry-run", "--json").json["periods"]
    assert simulated.to_dict() == run("sim", "run", "--world", "survey", "--seed", 1, "--json").json
    for result in (plan, simulated):
        assert result.complete and result.periods.shape == (len(list(result)), 3)
        assert result.levels.shape == (len(result.periods) + 1, 4)
        assert not result.levels[0].any() and result.levels[-1].min() > 0.98
    assert sum(row["radiated_j"] for row in simulated) == simulated.radiated_j
    assert len(chargectl.plan(testbed, start_j={"s1": 4e-3, "s2": 4e-3}).periods) < len(plan.periods)


def test_under_sustain_a_plan_is_a_mix_and_a_users_planner_sees_the_state(testbed):
    draining = chargectl.load("testbed.toml", {"harvester": {"consumption_uw": np.float64(5)}})
    plan, seen = chargectl.plan(draining, goal="sustain"), []
    assert plan.complete and plan.shares.sum() == pytest.approx(sum(row["share"] for row in plan))

    class Watching:
        def plan(self, problem):
            seen.append(problem)
            return []

    idle = chargectl.simulate(draining, Watching, goal="sustain", duration_s=1000)
    assert not idle.complete and idle.down_s == pytest.approx([200] * 4)
    assert seen[0].goal == "sustain" and seen[0].sensor_positions[0].tolist() == [3, 0, 0]
    assert seen[5].stored - seen[6].stored == pytest.approx(seen[6].consumption, rel=0.05)


def test_every_result_draws_itself_and_leaves_matplotlib_as_it_was(testbed, tmp_path):
    before = dict(matplotlib.rcParams)
    table = chargectl.compare(testbed, {"$\\bad$": "wgp", "never": Always}, repeats=2, max_periods=9, jobs=1)
    assert table._repr_png_().startswith(b"\x89PNG")
    figure = chargectl.simulate(testbed).plot(tmp_path / "run.pdf")
    assert len(figure.axes) == 2 and b"/Type3" not in (tmp_path / "run.pdf").read_bytes()
    assert dict(matplotlib.rcParams) == before


def test_a_comparison_pairs_by_seed_and_counts_unfinished_runs_apart(testbed):
    options = {"world": "phases", "max_periods": 9}
    table = chargectl.compare(testbed, ["wgp", "all-on", Always(())], repeats=8, seed=3, jobs=1, **options)
    periods = {}
    for planner in ("wgp", "all-on"):
        runs = {seed: chargectl.simulate(testbed, planner, seed=seed, **options) for seed in range(3, 11)}
        periods[planner] = {seed: len(run.periods) for seed, run in runs.items() if run.complete}
    both = sorted(periods["wgp"].keys() & periods["all-on"].keys())
    assert 1 < len(both) < 8
    _, all_on, idle = table.means
    assert all_on["mean_periods"] == np.mean(list(periods["all-on"].values()))
    assert (idle["planner"], idle["unfinished"], idle["mean_periods"]) == ("Always(on=())", 8, None)
    paired = table.differences[0]
    expected = mean_of([periods["all-on"][seed] - periods["wgp"][seed] for seed in both])
    assert (paired["pairs"], paired["mean_periods"], paired["ci95_periods"]) == (len(both), *expected)


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (10, 2.262), (11, 2.228), (21, 2.086), (121, 1.980)])
def test_intervals_follow_the_published_table_of_t(count, t):
    values = np.arange(count) ** 2.0
    assert mean_of(values.tolist()).ci95 == pytest.approx(t * values.std(ddof=1) / count**0.5, rel=1e-3)


UNGUARDED = """
import json, os, chargectl
CHARGERS = ["c1", "c3"]
class Mine:
    def plan(self, problem):
        assert os.getpid() != PARENT
        return CHARGERS
PARENT = os.getpid()
table = chargectl.compare(chargectl.load("testbed.toml"), ["wgp", Mine], repeats=2, jobs=2)
print(json.dumps([[row["planner"], row["finished"]] for row in table]))
"""


def test_a_class_in_a_script_with_no_main_guard_runs_on_other_cores(testbed, tmp_path):
    (tmp_path / "study.py").write_text(UNGUARDED)
    assert json.loads(python("study.py")) == [["wgp", True]] * 2 + [["Mine", True]] * 2


def test_two_files_that_are_compared_each_have_their_own_model_py(testbed, tmp_path):
    for folder, chargers in (("old", ["c1"]), ("new", ["c1", "c3"])):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "model.py").write_text(f"ON = {chargers}")
        (tmp_path / folder / "mine.py").write_text(
            "class Mine:\n def plan(self, problem):\n  import model\n  return model.ON"
        )
    options = "sim compare --planners old/mine.py,new/mine.py --repeats 2 --jobs 1 --for 200s --goal sustain"
    write(tmp_path / "testbed.toml", small(harvester={"consumption_uw": 1}, radio={"model": "coherent"}))
    main = "from chargectl.controller.cli.main import main; main()"
    told = json.loads(python("-P", "-c", main, *options.split(), "--json", "--csv", "a.csv"))
    old, new = told["means"]
    assert (old["planner"], new["planner"]) == ("old/mine.py", "new/mine.py")
    assert new["mean_radiated_j"] == 2 * old["mean_radiated_j"] > 0
    assert len(list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))) == len(told["runs"]) == 4


def test_a_sweep_in_a_world_runs_the_closed_loop(run):
    options = (
        "sim sweep --vary sensors --values 6 --planners wgp --layouts 2 --jobs 1 --model coherent --json"
    )
    planned, exact, weak = (
        run(*options.split(), *more.split()).json["points"][0]["mean_periods"]
        for more in ("", "--world exact", "--world exact --with charger_gain_db=-1")
    )
    assert planned == pytest.approx(exact, abs=1) and weak > exact


class Locked(Always):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (lambda t: chargectl.plan("testbed.toml"), "Read one with chargectl.load"),
        (lambda t: chargectl.plan(t, len), "is not a planner"),
        (lambda t: chargectl.plan(t, model="cohernt"), "model should be 'learned'"),
        (lambda t: chargectl.plan(t, budget_s=0), "budget_s should be greater than 0"),
        (lambda t: chargectl.plan(t, start_j=[0]), "each of the 4 sensors"),
        (lambda t: chargectl.simulate(t, duration_s="7d"), "duration_s in seconds"),
        (lambda t: chargectl.simulate(t, rounds=2, duration_s=60), "cannot go with"),
        (lambda t: chargectl.simulate(t, imperfections={"los": 0.1}), 'Did you mean "lost"'),
        (lambda t: chargectl.compare(t, "wgp"), "should be a list"),
        (lambda t: chargectl.compare(t, repeats=0), "repeats should be a whole number from 1"),
        (lambda t: chargectl.compare(t, [Locked()], repeats=1), "cannot be sent to the other cores"),
    ],
)
def test_a_wrong_argument_is_explained(testbed, call, told):
    with pytest.raises(chargectl.InputError, match=told):
        call(testbed)
