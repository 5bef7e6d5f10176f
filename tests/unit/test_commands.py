"""The commands that need no daemon."""

import csv
import sys
from pathlib import Path

import pytest

from chargectl.controller.cli.app import COMMANDS
from tests.lab import ctl, environment
from tests.testbeds import CASES, small, write


@pytest.fixture
def config(tmp_path):
    return write(tmp_path / "testbed.toml", small())


@pytest.mark.parametrize("command", ["", "sim", *COMMANDS])
def test_every_help_has_an_example(run, command):
    result = run(*command.split(), "--help")
    assert (
        result.code == 0
        and f"ctl {command}" in result.out.partition("Example")[2]
        and "\x1b" not in result.out
    )


def test_shell_completion():
    asking = {"_CTL_COMPLETE": "complete_bash", "COMP_WORDS": "ctl sim run --wo", "COMP_CWORD": "3"}
    assert ctl(env=environment(**asking)).stdout.split() == ["--world"]


@pytest.mark.parametrize("example", ["bench", "paper", "powercast"])
def test_each_example_checks_plans_and_simulates(run, example):
    assert run("init", "--example", example).code == 0
    assert run("check", "--json").json["warnings"] == []
    assert run("plan", "--dry-run", "--budget", 0.1).code == 0
    assert run("sim", "run", "--budget", 0.02, *["--for", "20min"] * (example == "powercast")).code == 0
    before = Path("testbed.toml").read_text()
    assert run("init").code == 2 and Path("testbed.toml").read_text() == before


def test_a_plan_says_what_was_gained_and_what_is_proven(run, monkeypatch):
    monkeypatch.setenv("CHARGECTL_CONFIG", str(CASES / "paper-02.toml"))
    text = run("plan", "--dry-run", "--budget", 60, "--plot", "plan.png").out
    assert "12 periods (WGP alone: 18; no schedule can beat 12)" in text
    assert all(
        part in text
        for part in ("Total time: 4 min", "Energy radiated", "Slowest sensors", "interfering waves")
    )
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")
    document = run("plan", "--dry-run", "--json", "--planner", "wgp").json
    assert (
        len(document["periods"]) == 18 and document["lower_bound"] is None and document["unreachable"] == []
    )


def test_a_sensor_that_cannot_be_filled_is_named_and_the_others_are_planned(run, tmp_path):
    data = small()
    data["sensors"].append({"id": "far", "position_m": [80, 80]})
    write(tmp_path / "testbed.toml", data)
    result = run("plan", "--dry-run", "--json")
    assert result.code == 3 and result.json["unreachable"] == ["far"] and len(result.json["periods"]) == 3
    assert "Cannot be filled: far: no set of chargers" in run("plan", "--dry-run").out
    simulated = run("sim", "run", "--json")
    assert simulated.code == 3 and simulated.json["rounds"][0]["short"] == ["far"]


def test_a_plan_starts_from_an_energy_file(run, config):
    Path("energy.csv").write_text("Stored energy\nID;Energy (mJ)\ns1;4\ns2;3,9\ns3;4\ns4;9\n")
    assert len(run("plan", "--dry-run", "--json", "--energy", "energy.csv").json["periods"]) == 1
    Path("energy.csv").write_text("id,energy_mj\ns5,1\ns1,-1\n")
    result = run("plan", "--dry-run", "--energy", "energy.csv")
    assert result.code == 2 and "energy.csv:3" in result.err
    Path("energy.csv").write_text("id,energy_mj\ns5,1\n")
    assert 'csv:2: the testbed has no sensor "s5"' in run("plan", "--dry-run", "--energy", "energy.csv").err


@pytest.mark.parametrize(
    "arguments, told",
    [
        ("plan --dry-run --budget nan", "positive"),
        ("plan --dry-run --planner wpg", 'Did you mean "wgp"'),
        ("plan --dry-run --model table", "table"),
        ("plan --dry-run --plot nowhere/a.png", "folder that exists"),
        ("plan --dry-run -c absent.toml", "ctl init"),
        ("run", "no board"),
        ("sim run --world phase", 'Did you mean "phases"'),
        ("sim run --with noise=1", 'Did you mean "noise_mj"'),
        ("sim run --with dead=c9", "c9"),
        ("sim run --world testbed.toml", "not valid JSON"),
        ("sim sweep --vary chargers --values 1.5", "whole"),
        ("hold c1 on --for soon", "not a duration"),
        ("export --since noon", "not a time"),
        ("replay", "no period"),
    ],
)
def test_bad_usage_names_the_cure(run, config, arguments, told):
    result = run(*arguments.split())
    assert result.code == 2 and told in result.err and not result.out


def test_a_missing_extra_names_the_install_command(run, config, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "chargectl.controller.experiments.plots.fill", raising=False)
    monkeypatch.delattr("chargectl.controller.experiments.plots.fill", raising=False)
    assert 'pip install ".[plot]"' in run("plan", "--dry-run", "--plot", "a.png").err


def test_a_sweep_counts_unfinished_runs_and_never_averages_them_in():
    options = (
        "--vary chargers --values 6,20 --planners wgp,all-on,greedy --layouts 3 --jobs 1 --csv a.csv --runs "
        "b.csv --plot a.svg"
    )
    assert ctl("sim", "sweep", *options.split()).returncode == 0
    means, runs = (list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("a.csv", "b.csv"))
    wgp, all_on, greedy = means[3:]
    assert (
        float(wgp["mean_periods"]) == sum(int(run["periods"]) for run in runs[9:12]) / 3
        and float(wgp["ci95"]) > 0
    )
    assert (all_on["unfinished"], all_on["mean_periods"], greedy["refused"]) == ("3", "", "3")
    assert "<svg" in Path("a.svg").read_text()
