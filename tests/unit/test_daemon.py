"""What the whole daemon does over time. The clock is virtual, so no load on the machine can change it."""

from itertools import pairwise
from pathlib import Path

import pytest

from chargectl.controller.storage.record_reader import RecordReader
from tests.lab import hungry
from tests.testbeds import case_data, placed, wired

RACK = {"id": "rack", "driver": "modbus", "port": "rack"}


def slow(*boards, **changes):
    """Like `hungry`, with periods of 2 s."""
    control = {"period_s": 2, "stale_after_s": 6} | changes.pop("control", {})
    return hungry(*boards or [RACK], control=control, **changes)


def paper(name, sensors=50, **changes):
    data = case_data(name, **changes)
    return data | {"sensors": data["sensors"][:sensors]}


def test_the_papers_network_is_filled_and_every_period_is_published_and_recorded(virtual_lab, run):
    data = paper("paper-02", sensors=25, control={"period_s": 4, "plan_budget_s": 0.1})
    data["sensors"] = [sensor | {"capacity_mj": 0.8} for sensor in data["sensors"]]
    lab = virtual_lab(wired(data, RACK | {"channels": 16}), world="exact")
    assert run("run", "--until-full", "--json").json["complete"]
    assert lab.room.levels.min() >= 0.98
    assert not any(lab.device.coils)
    published = {period["period"]: period["on"] for period in lab.periods()}
    assert list(published) == list(range(1, len(published) + 1))
    assert all(period["on"] == period["confirmed"] for period in lab.periods())
    assert {s["period"]: s["on"] for s, _ in RecordReader(Path("state")).periods(0, 1e12)} == published
    assert "Model: learned, from" in run("plan", "--dry-run", "--planner", "wgp").out


def test_a_sensor_out_of_reach_ends_the_round_with_code_3(virtual_lab, run):
    data = slow(harvester={"capacity_mj": 0.5})
    data["sensors"].append({"id": "far", "position_m": [90, 90]})
    lab = virtual_lab(data, world="free")
    result = run("run", "--until-full")
    assert result.code == 3
    assert "far cannot be filled: no set of chargers" in result.out
    assert lab.room.levels[:4].min() >= 0.98


def test_one_quiet_sensor_blocks_nothing_and_is_one_fault(virtual_lab, caplog):
    lab = virtual_lab(slow(), world="free").start()
    lab.muted.add(0)
    lab.wait(10)
    assert 'sensor "s1"' in lab.faults()
    assert all(period["on"] for period in lab.next_periods(3))
    assert caplog.text.count('fault: sensor "s1"') == 1


def test_everything_goes_off_once_the_last_reading_is_stale_and_on_again_with_a_fresh_one(virtual_lab):
    lab = virtual_lab(slow(), world="free").start()
    lab.until(lambda: any(lab.powered()))
    lab.muted.update(range(4))
    lab.wait(5)
    assert any(lab.powered())
    lab.wait(1.3)
    assert not any(lab.powered())
    assert lab.next_periods(1)[0]["reason"] == "no sensor has a fresh reading"
    assert "That is stale" in lab.service.operator.why("s1", None)
    lab.muted.clear()
    lab.until(lambda: any(lab.powered()), 5)
    assert not lab.faults()


def test_silent_sensors_are_woken_only_while_the_broker_is_connected(virtual_lab):
    data = slow(control={"wake_periods": 6}, harvester={"capacity_mj": 2})
    lab = virtual_lab(data, world="free", settings=["silent_below=0.1"])
    lab.devices.broker_is_up = False
    lab.start().wait(20)
    assert lab.room.levels.max() == 0
    lab.devices.broker_is_up = True
    lab.until(lambda: lab.room.levels.min() > 0.98, 200)
    assert "waking" in {period["mode"] for period in lab.periods()}


def test_a_kit_node_is_woken_kept_running_by_its_packets_and_left_once_they_stop(virtual_lab):
    """It sends a packet when its capacitor is full, which spends the charge."""
    control = {"period_s": 2, "planner": "wgp", "wake_periods": 5, "stale_after_s": 20}
    data = placed([(0, 0)], [(1.5, 0)], control=control) | {
        "harvester": {"preset": "p2110b", "capacitance_f": 0.01}
    }
    lab, charged_s = virtual_lab(wired(data, RACK)).start(), 0
    for tick in range(300):
        lab.wait(0.1)
        charged_s += 0.1 * lab.powered()[0]
        if charged_s >= 3:
            charged_s = 0
            lab.report("s1", charged=True, seq=tick)
    assert lab.ask("status")["messages"]["fresh"] >= 4
    assert {"waking", "charging"} <= {period["mode"] for period in lab.periods()}
    assert not {fault["kind"] for fault in lab.ask("status")["faults"]} & {"dead", "unreachable", "payload"}
    lab.wait(40)
    assert not any(lab.powered())
    assert lab.ask("status")["sensors"][0]["telemetry"] == "stale"


@pytest.mark.parametrize("fault", ["gone", "stuck"])
def test_a_bad_board_is_planned_around_and_is_off_before_it_is_used_again(virtual_lab, caplog, fault):
    lab = virtual_lab(slow(RACK, RACK | {"id": "other", "port": "other"}), world="free").start()
    lab.until(lambda: all(lab.powered()))
    lab.device.move(7, True)
    lab.device.gone_until, lab.device.stuck = (lab.time.now + 20, set()) if fault == "gone" else (0, {7})
    lab.wait(10)
    assert 'board "rack" is degraded' in lab.faults()
    assert [period["on"] for period in lab.next_periods(2)] == [["c2"]] * 2
    lab.device.stuck = set()
    lab.until(lambda: not any(lab.device.coils))
    lab.until(lambda: all(lab.powered()))
    assert caplog.text.count("fault: board") == 1


def test_a_hold_keeps_the_limits_and_expires(virtual_lab):
    lab = virtual_lab(slow(limits={"max_on": 1})).start()
    lab.hold("c1", True, for_s=10)
    lab.wait(1)
    lab.hold("c2", True, for_s=5)
    lab.wait(1)
    assert "an operator holds it on" in lab.service.operator.why("c1", None)
    assert "kept off by max_on = 1" in lab.service.operator.why("c2", None)
    lab.wait(7)
    assert lab.powered() == [True, False, False]
    lab.wait(1.1)
    assert not any(lab.powered())


def test_a_hold_off_and_the_pause_after_a_blind_burst_outlive_kill_9(virtual_lab):
    lab = virtual_lab(slow(control={"wake_periods": 1})).start()
    assert lab.next_periods(1)[0]["mode"] == "waking"
    lab.hold("c2", False)
    lab.kill()
    assert {period["mode"] for period in lab.start().next_periods(10)} == {"idle"}
    assert "an operator holds it off" in lab.ask("status")["chargers"][1]["reason"]


def test_old_periods_are_dropped(virtual_lab, run):
    virtual_lab(slow(store={"keep_days": 10 / 86400})).start().wait(30)
    assert RecordReader(Path("state")).count(0, 1e12) in (5, 6)
    assert "not on the record" in run("why", "c1", "--period", 1).err


@pytest.mark.parametrize("step_s", [-1.7e9, 3.2e7], ids=["back to 1970", "a year ahead"])
def test_a_step_of_the_calendar_ends_no_hold_and_prunes_nothing(virtual_lab, step_s):
    lab = virtual_lab(slow(), world="free").start()
    lab.hold("c1", False)
    lab.wait(5)
    lab.time.calendar_s += step_s
    assert [period["on"] for period in lab.next_periods(3)] == [["c2", "c3"]] * 3
    assert not lab.faults()
    record = RecordReader(Path("state"))
    assert record.period(1)
    assert next(record.switches(0, 1e12))["period"] == 0


def test_a_clean_exit_keeps_the_readings_of_the_last_period(virtual_lab, run):
    lab = virtual_lab(slow(control={"period_s": 600, "stale_after_s": 900})).start()
    lab.wait(10)
    lab.report("s2", energy_mj=7)
    lab.end()
    rows = run("export", "--table", "readings", "--json").json["rows"]
    assert [(row["id"], row["energy_mj"]) for row in rows] == [("s2", 7)]
    assert run("replay", "--json").json["identical"]


def test_what_is_switched_within_a_period_is_on_the_record(virtual_lab, run):
    lab = virtual_lab(slow(control={"period_s": 600, "stale_after_s": 900})).start()
    lab.wait(10)
    lab.hold("c2", True)
    lab.wait(1)
    lab.ask("stop")
    lab.end()
    rows = run("export", "--table", "switches", "--json").json["rows"]
    expected = [([], "idle"), (["c2"], "held"), ([], "stopped"), ([], "ended")]
    assert [(row["on"], row["mode"]) for row in rows] == expected
    told = run("why", "c2", "--period", 1).out
    assert "it went on (held" in told
    assert "it went off (stopped" in told


@pytest.mark.parametrize("planner, model", [("wgp", "learned"), ("greedy", "coherent")])
def test_a_recorded_run_replays_to_identical_decisions(virtual_lab, run, planner, model):
    limits, control = {"max_on": 9, "max_on_s": 10}, {"period_s": 2, "planner": planner}
    data = paper("paper-01", sensors=8, control=control, radio={"model": model}, limits=limits)
    lab = virtual_lab(
        wired(data, RACK | {"channels": 12}), world="survey", settings=["noise_mj=0.003", "unaligned"]
    )
    for interruption in (lambda: lab.hold("c2", False, for_s=3), lambda: lab.ask("stop")):
        lab.start().wait(9)
        interruption()
        lab.ask("resume")
        lab.devices.backlog_s = 1
        lab.wait(2)
        lab.devices.backlog_s = 0
        lab.wait(7)
        lab.end()
    result = run("replay", "--json").json
    assert result["identical"]
    assert (result["periods"], result["skipped"]) == (len(lab.periods()), 0)
    assert "Replayed by random" in run("replay", "--planner", "random").out


def test_a_script_runs_with_no_telemetry_is_cut_by_the_limits_and_is_summed_up_by_its_label(virtual_lab, run):
    virtual_lab(slow(limits={"max_on": 2}))
    Path("steps.csv").write_text("on,periods\nc1,2\n,1\nc1 c2 c3,2\n")
    result = run("run", "--script", "steps.csv", "--label", "antenna A", "--json")
    assert (result.code, result.json["complete"]) == (0, True)
    assert "row 3 will be cut" in result.err
    assert result.json["cut"] == [{"row": 3, "charger": "c3", "periods": 2, "by": "max_on = 2"}]
    assert run("run", "--script", "steps.csv", "--label", "B").code == 0

    periods = run("export", "--json", "--table", "periods", "--label", "antenna A").json["rows"]
    assert [period["on"] for period in periods if period["on"]] == [["c1"]] * 2 + [["c1", "c2"]] * 2
    first, second = run("export", "--json", "--table", "runs").json["rows"]
    assert [first[key] for key in ("label", "planner", "periods_on", "heard")] == [
        "antenna A",
        "script",
        4,
        0,
    ]
    assert first["radiated_j"] == pytest.approx(6 * 2 * 4, rel=0.02)
    assert second["switchings"] == 6
    assert run("export", "--json", "--table", "runs", "--label", "B").json["rows"] == [second]
    assert 'Did you mean "antenna A"?' in run("export", "--label", "antenna a").err
    assert run("replay", "--json").json["identical"]


def test_phase_steps_on_two_boards_change_only_while_off_and_are_on_the_record(virtual_lab, run):
    control = {"period_s": 4, "plan_budget_s": 0.1}
    data = paper(
        "paper-02", sensors=15, control=control, transmitter={"phase_steps": 4}, radio={"model": "coherent"}
    )
    data["sensors"] = [sensor | {"capacity_mj": 0.8} for sensor in data["sensors"]]
    data = wired(data, RACK | {"channels": 24})
    data["boards"].append({"id": "lines", "driver": "numato", "port": "lines", "channels": 16})
    for number, charger in enumerate(data["chargers"]):
        first = 13 + 2 * number if number < 6 else 2 * number - 11
        charger |= {"phase_board": "rack" if number < 6 else "lines", "phase_channels": [first, first + 1]}
    lab = virtual_lab(data, world="exact")

    assert run("run", "--until-full", "--json").json["complete"]
    assert not any(any(device.coils) for device in lab.devices.values())
    for (_, before), (on, after) in pairwise(lab.drives):
        assert all(before[charger] == after[charger] for charger in range(12) if on[charger])

    rows = run("export", "--table", "periods", "--json").json["rows"]
    busy = max(rows, key=lambda row: sum(row["phase_step"].values()))
    name, step = max(busy["phase_step"].items(), key=lambda entry: entry[1])
    assert step > 0
    assert list(busy["phase_step"]) == busy["on"]
    assert f"{name} is on at phase step {step}" in run("why", name, "--period", busy["period"]).out
    assert lab.periods()[busy["period"] - 1]["phase_step"] == busy["phase_step"]
    switches = run("export", "--table", "switches", "--json").json["rows"]
    assert all(list(row["phase_step"]) == row["on"] for row in switches)
    replay = run("replay", "--planner", "wgp", "--json").json
    assert not replay["skipped"]
    assert busy["phase_step"] in [each["recorded_phase_step"] for each in replay["differences"]]
