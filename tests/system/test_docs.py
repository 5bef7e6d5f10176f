"""The docs' commands run, and their examples load."""

import os
import re
import shlex
import signal
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer.main

from chargectl.config import boards, schema
from chargectl.config.load import from_data
from chargectl.config.section import Section
from chargectl.controller.cli.app import COMMANDS, make_app
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.planners.registry import PLANNERS
from chargectl.sim.world import Imperfections, make_world
from tests import walk_through
from tests.lab import CTL, ctl
from tests.testbeds import ROOT, merged, placed, small, write

PAGES = {path.name: path for path in sorted((ROOT / "docs").glob("*.md"))} | {"front": ROOT / "README.md"}
EVERYTHING = "\n".join(path.read_text() for path in PAGES.values())


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def powercast_bench():
    return tomllib.loads((ROOT / "config/examples/powercast.toml").read_text())


def quick_powercast_bench():
    data = powercast_bench()
    data["boards"][0] |= {"port": "rack", "timeout_s": 5}
    return merged(
        data, {"control": {"period_s": 0.3, "stale_after_s": 60}, "harvester": {"capacitance_f": 0.002}}
    )


def run_line(line, folder=None):
    """With shorter runs and budgets, which are as good a test."""
    for long, short in (
        ("--for 5s", "--for 1s"),
        ("--for 1h", "--for 10min"),
        ("--layouts 3", "--layouts 1 --jobs 1"),
    ):
        line = line.replace(long, short)
    line = re.sub("^ctl (sim run|sim sweep|plan)", r"\g<0> --budget 0.02", line)
    if re.fullmatch(r"ctl [^|<>]*", line):
        result = ctl(*shlex.split(line, comments=True)[1:], cwd=folder, stdin="y\n")
    else:
        result = subprocess.run(line, shell=True, cwd=folder, text=True, capture_output=True)
    assert result.returncode == 0, line + result.stdout + result.stderr


@pytest.mark.parametrize("page", walk_through.PAGES)
def test_a_walk_through_works_in_a_folder_with_its_own_model_py(page, capfd):
    walk_through.follow(PAGES[page], run_line)
    assert page != "experiments.md" or Path("compare.pdf").read_bytes().startswith(b"%PDF")
    assert page != "controller.md" or capfd.readouterr().out.endswith("every sensor is full\n")


@pytest.mark.parametrize(
    "page",
    [
        name
        for name, path in PAGES.items()
        if blocks(path.read_text(), "sh") and name not in walk_through.PAGES
    ],
)
def test_the_commands_of_a_page_run_in_order(make_lab, monkeypatch, page):
    monkeypatch.setenv("PATH", f"{Path(CTL).parent}{os.pathsep}{os.environ['PATH']}")
    lab, daemon = make_lab(quick_powercast_bench()), None
    if page == "sustain.md":  # it simulates hours, which would be very many of the quick periods
        write(lab.config, powercast_bench())
    for block in blocks(PAGES[page].read_text(), "sh"):
        folder = lab.folder / "new" if "ctl init" in block else lab.folder
        folder.mkdir(exist_ok=True)
        for line in block.splitlines():
            if line == "ctl run":
                daemon = lab.start()
                lab.next_periods(2)
                continue
            if daemon and re.match("ctl (run|replay)", line):
                assert daemon.end(signal.SIGTERM) == 0
                daemon = None
            run_line(line, folder)


def test_every_command_in_the_docs_and_the_help_has_only_real_options():
    root = typer.main.get_command(make_app([]))
    commands = {
        name: root.commands["sim"].commands[name[4:]] if " " in name else root.commands[name]
        for name in COMMANDS
    }
    text = EVERYTHING + "\n".join(command.help for command in commands.values())
    for name, command in commands.items():
        known = {"--help", *(option for parameter in command.params for option in parameter.opts)}
        for rest in re.findall(rf"ctl {name} ([^`#\n]*)", text):
            assert set(re.findall(r"--[a-z-]+", rest.partition(" -- ")[0])) <= known, shlex.join([name, rest])


EXCERPTS = [block for block in blocks(EVERYTHING, "toml") if not block.startswith("# ")]  # not whole files


@pytest.mark.parametrize("block", EXCERPTS, ids=lambda block: block.split()[0])
def test_toml_examples_are_valid(run, tmp_path, block):
    (tmp_path / "motes.csv").write_text("mac,x,y\n00-01,1,1\n")
    write(tmp_path / "testbed.toml", merged(small(), tomllib.loads(block)))
    assert run("check").code == 0


def test_the_world_file_and_the_plug_ins_work(tmp_path, monkeypatch):
    (tmp_path / "world.json").write_text(blocks(EVERYTHING, "json")[0])
    assert make_world(from_data(placed([(0, 0)], [(1, 0)])), "world.json", 0).gains.shape == (1, 1)
    (tmp_path / "from_the_docs.py").write_text(
        "\n".join(blocks(PAGES["architecture.md"].read_text(), "python"))
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(PLANNERS.built_in, "one", "from_the_docs:OneAtATime")
    assert not plan_fill(
        from_data(small(control={"planner": "one", "plan_budget_s": 60})), np.zeros(4)
    ).unfilled
    acme = __import__("from_the_docs").Acme(boards.Board(id="a", driver="acme", channels=2))
    assert acme.read()[0].decode(b"01") == {0: False, 1: True}


def test_every_key_is_documented():
    sections = [
        kind for kind in vars(schema).values() if isinstance(kind, type) and issubclass(kind, Section)
    ]
    keys = {f.alias or key for each in (*sections, Imperfections) for key, f in each.model_fields.items()}
    assert not {key for key in keys if not re.search(rf"[`\[.]{key}[`\] ]|\n{key} =", EVERYTHING)}


def test_every_link_leads_somewhere():
    for path in PAGES.values():
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", path.read_text()):
            linked = path.parent / target if target else path
            assert linked.exists(), f"{path.name}: {target}"
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text()) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], anchor


def test_the_front_page_or_the_index_lists_every_page():
    lists = PAGES["front"].read_text() + PAGES["README.md"].read_text()
    assert [name for name in PAGES if f"{name})" not in lists] == ["front"]
