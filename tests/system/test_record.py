"""Status, why, export and replay, on a recorded run."""

import csv
import io
import json
import signal

import pytest

from tests.lab import RACK, hungry
from tests.testbeds import case_data, wired


def test_status_why_and_export_with_and_without_the_daemon(make_lab):
    data = hungry()
    data["sensors"][0]["id"] = "=cmd|' /c calc'!A1"
    lab = make_lab(data)
    daemon = lab.charging()
    number = lab.next_periods(3)[2]["period"]
    # A period whose plan came late has no estimate.
    status = lab.wait(lambda: (told := json.loads(lab.ctl("status", "--json").stdout))["eta_s"] and told)
    assert status["mode"] == "charging" and status["boards"][0]["state"] == "ok" and status["eta_s"] > 0
    assert {sensor["telemetry"] for sensor in status["sensors"]} == {"fresh"}
    lab.wait(lambda: "Time to full: about" in lab.ctl("status").stdout)
    lab.wait(lambda: "c1 is on: it raises what" in lab.ctl("why", "c1").stdout)
    assert lab.ctl("why", "c11").returncode == 2
    live = lab.ctl("export", "--table", "periods").stdout
    daemon.end(signal.SIGTERM)

    assert lab.ctl("status").returncode == 1
    assert f"In period {number}" in lab.ctl("why", "s2", "--period", number).stdout
    assert lab.ctl("export", "--table", "periods").stdout.startswith(live)
    rows = list(csv.DictReader(io.StringIO(lab.ctl("export").stdout)))
    assert len(rows) == 7 * int(rows[-1]["period"]) and rows[3]["id"] == "'=cmd|' /c calc'!A1"
    assert not any(cell.startswith(("=", "+", "@")) for row in rows for cell in row.values())
    later = lab.ctl("export", "--format", "jsonl", "--table", "readings", "--since", rows[8]["time"]).stdout
    readings = [json.loads(line) for line in later.splitlines()]
    assert min(reading["period"] for reading in readings) in (2, 3) and readings[-1]["energy_mj"] > 0
    assert lab.ctl("export", "--plot", "run.png", "-o", "run.csv").returncode == 0
    assert (lab.folder / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("planner, model", [("wgp", "learned"), ("greedy", "coherent")])
def test_a_recorded_run_replays_to_identical_decisions(make_lab, planner, model):
    control = {"period_s": 0.25, "planner": planner, "stale_after_s": 2}
    data = case_data(
        "paper-01", control=control, radio={"model": model}, limits={"max_on": 9, "max_on_s": 1.2}
    )
    data["sensors"] = [sensor | {"capacity_mj": 0.1} for sensor in data["sensors"]]
    lab = make_lab(
        wired(data, RACK | {"channels": 12}), world="survey", settings=["noise_mj=0.0003", "unaligned"]
    )
    for command in (["hold", "c2", "off", "--for", "1s"], ["stop"]):
        daemon = lab.charging()
        lab.next_periods(4)
        lab.ctl(*command)
        lab.ctl("resume")
        lab.next_periods(4)
        daemon.end(signal.SIGTERM)
    result = json.loads(lab.ctl("replay", "--json").stdout)
    assert result["identical"] and result["periods"] >= len(lab.periods()) and not result["skipped"]
    other = lab.ctl("replay", "--planner", "random")
    assert other.returncode == 0 and "Replayed by random" in other.stdout


def test_what_is_switched_within_a_period_is_on_the_record(make_lab):
    lab = make_lab(hungry(control={"period_s": 600}), world=None)
    daemon = lab.start()
    lab.next_periods(1)
    lab.ctl("hold", "c2", "on")
    lab.wait(lab.any_on)
    lab.ctl("stop")
    daemon.end(signal.SIGTERM)
    rows = json.loads(lab.ctl("export", "--table", "switches", "--json").stdout)["rows"]
    assert [(row["on"], row["mode"]) for row in rows] == [
        ([], "idle"),
        (["c2"], "held"),
        ([], "stopped"),
        ([], "ended"),
    ]
    told = lab.ctl("why", "c2", "--period", 1).stdout
    assert "it went on (held" in told and "it went off (stopped" in told
