"""No experiment gives a figure that means nothing, and the record's figures do not hang on the calendar."""

import shutil
import tomllib
from pathlib import Path

import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.record.export import batches
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.record_reader import RecordReader
from tests.lab import hungry
from tests.testbeds import ROOT, merged, write
from tests.virtual_lab import BOARDS, two_chargers

POWERCAST = tomllib.loads((ROOT / "config/examples/powercast.toml").read_text())
ALL_ON = "class Mine:\n    def plan(self, problem):\n        return problem.limits.usable\n"


def table(name, label=None, folder="state"):
    return [row for rows in batches(RecordReader(Path(folder)), name, 0, 1e11, label) for row in rows]


def test_a_planner_that_was_never_asked_gets_no_score(run):
    write(Path("testbed.toml"), POWERCAST)
    result = run("sim", "compare", "--planners", "wgp", "--world", "powercast", "--repeats", 1, "--jobs", 1)
    assert result.code == 3 and "NO SCORE for wgp" in result.out


def test_a_node_that_never_woke_is_down():
    controller = chargectl.Controller(from_data(POWERCAST))
    for period in range(6):
        controller.hear("middle", at_s=20 * period, voltage_v=1.2)
        controller.period(at_s=20 * period)
    assert controller.status()["down"] == 2


@pytest.mark.parametrize(
    "setting, told", [("consumption_uw=640", "still draining"), ("report_every_s=20,20,3600", "no fresh")]
)
def test_the_gate_does_not_pass_what_would_fail(run, setting, told):
    write(Path("testbed.toml"), merged(POWERCAST, {"harvester": {"capacitance_f": 1}}))
    result = run("sim", "run", "--for", "10min", "--with", setting, "--repeats", 2, "--json")
    assert result.code == 3 and result.json["failed_seeds"] == [0, 1]
    assert not any(each["down_s"] for each in result.json["sensors"])
    assert told in str(result.json["doubts"])


@pytest.mark.parametrize("step_s", [3 * 3600, -3600])
def test_a_step_of_the_calendar_changes_no_figure_and_prunes_nothing(virtual_lab, step_s):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], store={"keep_days": 0.01})).start()
    lab.wait(6)
    lab.hold("c1", True, 20)
    lab.wait(10)
    lab.time.calendar_s += step_s
    lab.wait(20)
    lab.end()
    (figures,) = table("runs")
    assert figures["radiated_j"] == pytest.approx(80, abs=2) and figures["ended_cleanly"]
    assert figures["duration_s"] == pytest.approx(34, abs=1) and figures["periods"] == len(table("periods"))


def test_a_weekly_report_needs_no_code(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"]))
    lab.hungry = True
    lab.start().wait(9)
    lab.ask("stop")
    lab.wait(8)
    lab.ask("resume")
    lab.wait(8)
    lab.end()
    lab.wait(60)
    lab.start().wait(9)
    lab.end()
    spans = {row["kind"]: row["duration_s"] for row in table("incidents") if row["kind"] != "fault"}
    assert spans == {"stop": 8, "gap": pytest.approx(60, abs=1)}
    assert [(row["id"], row["up_share"], row["times_down"]) for row in table("uptime")] == [("s1", 1, 0)]
    assert lab.ctl("export", "--table", "runs", "--until", table("periods")[1]["time"])["rows"][0][
        "ended_cleanly"
    ]
    assert table("periods")[0]["label"] is None


def test_a_labelled_run_ends_on_time_and_outlasts_pruning(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], store={"keep_days": 20 / 86400}))
    assert lab.ctl("run", "--for", "15s", "--label", "keep")["code"] == 0
    assert lab.ctl("run", "--for", "60s")["code"] == 0
    kept, later = table("runs")
    assert kept["duration_s"] == pytest.approx(13, abs=0.5) and later["periods"] < 8
    assert {row["label"] for row in table("periods", "keep")} == {"keep"}


def test_a_charger_that_is_out_of_the_file_for_a_while_keeps_its_totals(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"])).start()
    lab.wait(3)
    lab.hold("c2", True, 5)
    for chargers in (lab.data["chargers"][:1], lab.data["chargers"]):
        lab.wait(9)
        lab.data["chargers"] = chargers
        lab.reload()
    lab.wait(5)
    assert lab.ask("status")["chargers"][1]["radiated_j"] == pytest.approx(20, abs=1)


def test_a_comparison_repeats_a_run_that_a_stop_has_spoilt(virtual_lab):
    store = {"capacity_mj": 20, "consumption_uw": 200}
    data = two_chargers(BOARDS["modbus"], harvester=store, control={"plan_budget_s": 0.01})
    lab = virtual_lab(data, world="free")

    def interfere():
        while not any(row["label"] for row in table("periods")):
            lab.time.sleep(4)
        stops = Bench.of(lab.config).inhibits
        stops.add(stop := stops.new("stop", "a test"))
        stops.save()
        lab.time.sleep(30)
        stops.end([stop])

    lab.time.start(interfere, "operator")
    result = lab.ctl("compare", "--planners", "wgp,all-on", "--repeats", 1, "--for", "40s", "--yes")
    assert result["code"] == 0 and [row["spoilt"] for row in result["spoilt"]] == ["a stop"]
    assert [(row["planner"], row["periods"]) for row in result["runs"]] == [("wgp", 10), ("all-on", 10)]
    assert all(0.5 < row["lowest_start"] < 1 and row["planned_periods"] for row in result["runs"])


def test_a_copy_of_the_folder_replays_with_its_own_planner(make_lab, tmp_path_factory, run):
    lab = make_lab(hungry())
    (lab.folder / "mine.py").write_text(ALL_ON)
    assert lab.ctl("run", "--planner", lab.folder / "mine.py", "--for", "1.5s").returncode == 0
    copy = shutil.copytree(lab.folder, tmp_path_factory.mktemp("elsewhere") / "lab", symlinks=True)
    (lab.folder / "mine.py").unlink()
    assert run("replay", "-c", copy / lab.config.name, "--json").json["periods"]
