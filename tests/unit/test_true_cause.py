"""Whatever keeps a sensor short is said first: in the headline, the fault, `why` and the log."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.cli.daemon_run import conclude
from chargectl.controller.cli.status_text import status_lines
from chargectl.controller.core.events import Conditions
from chargectl.controller.experiments.plots.record import draw_record
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.record.export import batches
from chargectl.controller.record.levels import recorded_levels
from chargectl.controller.report.why import why
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.sim.world import make_world
from tests.clocks import counted_clock
from tests.testbeds import merged, placed
from tests.virtual_lab import BOARDS, VirtualLab, two_chargers

DESK = {"exposure": [{"id": "desk", "position_m": [1, 0], "limit_w_m2": 0.01}]}


def bench(goal, **changes):
    """One sensor beside two chargers, whose store lasts for 20 s."""
    control = {"goal": goal, "planner": "refined", "patience_periods": 3, "plan_budget_s": 0.01}
    harvester = {"capacity_mj": 2, "consumption_uw": 100}
    return merged(two_chargers(BOARDS["modbus"], control=control, harvester=harvester), changes)


@pytest.fixture
def start(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    with ExitStack() as stack:
        yield lambda data, world="free": VirtualLab(stack, monkeypatch, data, world=world).start()


def lose_the_board(lab):
    lab.device.gone_until = 1e12
    for channel in (0, 1):
        lab.device.move(channel, False)


def stand_by(lab):
    core = lab.service.loop.core
    handle = core.handle
    core.handle = lambda event: handle(
        Conditions(False, True, leader=False) if isinstance(event, Conditions) else event
    )


CAUSES = {
    "stop": ({}, lambda lab: lab.ask("stop"), "an emergency stop", "ctl resume"),
    "hold": ({}, lambda lab: lab.hold("all", False), "an operator holds every charger off for", "--for 0"),
    "board": ({}, lose_the_board, 'the board "rack"', "check its cable"),
    "standby": ({}, stand_by, "this daemon does not hold the lock", "until"),
    "exposure": ({"limits": DESK}, None, 'the exposure limit at "desk"', "ctl reload"),
    "rests": (
        {"limits": {"max_on_s": 4, "min_dwell_s": 8}, "harvester": {"consumption_uw": 500}},
        None,
        ("max_on_s = 4 with min_dwell_s = 8", "min_dwell_s rests"),
        "ctl reload",
    ),
    "max_on": (
        {"limits": {"max_on": 1}, "harvester": {"consumption_uw": 500}},
        None,
        "max_on = 1",
        "ctl reload",
    ),
}


@pytest.mark.parametrize("goal", ["fill", "sustain"])
@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_comes_first_everywhere_and_nobody_is_given_up(start, caplog, goal, cause):
    changes, impose, first, cure = CAUSES[cause]
    lab = start(bench(goal, **changes))
    lab.wait(8)
    if impose:
        impose(lab)
    lab.wait(44)
    assert_said_first(lab.ask("status"), caplog, "s1", first, cure)


def assert_said_first(status, caplog, sensor, first, cure):
    faults = [fault for fault in status["faults"] if fault["id"] == sensor]
    places = [status["reason"], why(status, sensor).removeprefix(f"{sensor} is kept short because ")]
    places += [fault["text"] for fault in faults]
    assert [text for text in places if not text.startswith(first) or cure not in text] == []
    assert set() < {fault["kind"] for fault in faults} <= {"down", "held_back"}
    assert "unreachable" not in [entry["state"] for entry in status["sensors"]]
    assert any(part.startswith(first) for part in caplog.text.split(": "))
    assert [word for word in ("Move it", "move it", "given up", "unreachable") if word in caplog.text] == []


def two_corners(goal, consumption_uw, model="learned", **limits):
    """Each sensor has a charger of its own, which gives it about 2,000 µW."""
    data = bench(goal, limits=limits, harvester={"capacity_mj": 20, "consumption_uw": consumption_uw})
    data["chargers"][1]["position_m"], data["radio"]["model"] = [30, 0], model
    data["sensors"] = [{"id": "s1", "position_m": [0, 0.58]}, {"id": "s2", "position_m": [30, 0.58]}]
    return data


BETWEEN = [{"id": "desk", "position_m": [15, 0], "limit_w_m2": 0.002}]


@pytest.mark.parametrize(
    "goal, model", [("sustain", "learned"), ("sustain", "coherent"), ("fill", "additive")]
)
@pytest.mark.parametrize(
    "limits, first", [({"max_on": 1}, "max_on = 1"), ({"exposure": BETWEEN}, 'the exposure limit at "desk"')]
)
def test_a_limit_that_lets_each_sensor_be_served_but_not_both_comes_first(
    start, caplog, goal, model, limits, first
):
    lab = start(two_corners(goal, 1400, model, **limits))
    lab.wait(120)
    lab.until(lambda: "is down" in lab.faults(), seconds=60)
    status = lab.ask("status")
    assert_said_first(status, caplog, status["faults"][0]["id"], first, "ctl reload")


def test_a_limit_is_not_blamed_where_cancelling_waves_make_the_sensors_take_turns(start):
    data = bench("sustain", radio={"model": "coherent"}, limits={"max_on": 2})
    data["chargers"].append({**data["chargers"][1], "id": "c3", "position_m": [900, 0], "channel": 3})
    data["boards"][0]["channels"] = 4
    data["sensors"] = [{"id": "s1", "position_m": [0.754, 0]}, {"id": "s2", "position_m": [1.246, 0]}]
    data["harvester"] = {"capacity_mj": 40, "consumption_uw": 950}
    lab = start(data, world="exact")
    lab.wait(40)
    assert "is given up" in lab.faults()
    assert "max_on" not in lab.faults()


@pytest.mark.parametrize("goal", ["fill", "sustain"])
def test_a_hold_on_that_uses_up_a_limit_comes_first(start, caplog, goal):
    lab = start(two_corners(goal, 400, max_on=1))
    lab.wait(20)
    lab.hold("c1", True)
    lab.wait(120)
    status = lab.ask("status")
    assert_said_first(status, caplog, "s2", "an operator holds c1 on for", "ctl hold c1 on --for 0")
    assert "max_on = 1" in status["reason"]
    assert "held_back" not in status["sensors"][0]


@pytest.mark.parametrize("goal", ["fill", "sustain"])
@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_a_hold_on_whose_waves_cancel_comes_first(start, caplog, goal, model):
    data = bench(goal, radio={"model": model}, sensors=[{"id": "s1", "position_m": [0.918, 0]}])
    lab = start(data, world="exact")
    lab.wait(40)
    lab.hold("all", True)
    lab.wait(100)
    first = "an operator holds every charger on for"
    assert_said_first(lab.ask("status"), caplog, "s1", first, "ctl hold all on --for 0")
    lab.hold("all", True, for_s=0)
    lab.until(lambda: not lab.ask("status")["down"], seconds=20)
    assert "unreachable" not in caplog.text


def test_sensors_that_a_hold_keeps_short_are_not_said_to_be_out_of_reach(start):
    lab = start(two_corners("fill", 100, "additive"))
    lab.hold("c2", False)
    lab.wait(40)
    status = lab.ask("status")
    assert "reached" not in why(status, "c1")
    assert "None is asking" not in "\n".join(status_lines(status | {"running": True}))


@pytest.mark.parametrize("x_m, first", [(8, "max_on = 1"), (800, "it gained under")])
def test_a_limit_is_named_for_a_sensor_that_only_two_chargers_together_would_reach(x_m, first):
    data = placed([(0, 0), (16, 0)], [(2, 0), (x_m, 0)], limits={"max_on": 1}, radio={"model": "learned"})
    testbed = from_data(data)
    simulation = Simulation(make_policy(testbed), make_world(testbed, "free", 0), 0, counted_clock(1e-3))
    (reason,) = simulation.round(60).given_up.values()
    assert reason.startswith(first)


def test_a_hold_is_never_blamed_for_a_sensor_that_the_other_charger_keeps_up(start):
    sensors = [{"id": "s1", "position_m": [0.9, 1]}]
    lab, faults = start(bench("sustain", sensors=sensors, harvester={"capacity_mj": 6})), set()
    lab.wait(40)
    lab.hold("c1", False)
    for _ in range(15):
        lab.wait(4)
        faults.add(lab.faults())
    assert faults == {""}


def test_a_dwell_is_named_while_it_keeps_a_sensor_down(start):
    lab = start(bench("fill", limits={"min_dwell_s": 200}))
    lab.wait(60)
    assert lab.ask("status")["reason"].startswith("min_dwell_s rests")
    assert lab.faults().startswith("min_dwell_s rests")


@pytest.mark.parametrize("goal", ["fill", "sustain"])
def test_service_resumes_as_soon_as_a_hold_ends(start, caplog, goal):
    lab = start(bench(goal))
    lab.hold("all", False, for_s=60)
    lab.wait(60)
    lab.until(lambda: any(lab.powered()), seconds=8.5)
    assert "given up" not in caplog.text


@pytest.mark.parametrize("ends_after_s", [60, 61, 62, 63])
def test_nobody_is_given_up_while_a_sensor_that_went_dark_in_a_hold_is_woken(start, caplog, ends_after_s):
    sensors = [{"id": "s1", "position_m": [1, 1]}, {"id": "s2", "position_m": [1, -1], "capacity_mj": 20}]
    lab = start(bench("sustain", sensors=sensors, control={"wake_periods": "auto"}))
    lab.wait(8)
    lab.hold("all", False)
    lab.muted.add(0)
    lab.wait(ends_after_s)
    assert "charged blind" not in why(lab.ask("status"), "s1")
    lab.hold("all", False, for_s=0)
    lab.wait(30)
    assert "given up" not in caplog.text


def test_a_sensor_that_falls_silent_as_it_drains_is_not_logged_as_recovered(start, caplog):
    lab = start(bench("sustain"))
    lab.wait(20)
    lab.hold("all", False)
    lab.until(lambda: "is going down" in lab.faults(), seconds=20)
    caplog.clear()
    lab.muted.add(0)
    lab.wait(40)
    assert "is probably down" in lab.faults()
    assert '"down" of' not in caplog.text


@pytest.mark.parametrize("stale_after_s", [10, 600])
@pytest.mark.parametrize("store", [{}, {"capacitance_f": 0.004, "full_v": 1, "low_v": 0.8}])
def test_a_node_that_has_gone_dark_counts_as_down(start, caplog, store, stale_after_s):
    lab = start(bench("sustain", harvester=store, control={"stale_after_s": stale_after_s}))
    lab.wait(20)
    lab.ask("stop")
    lab.muted.add(0)
    lab.wait(40)
    status = lab.ask("status")
    assert status["down"] == 1
    assert [sensor["id"] for sensor in status["sensors"] if sensor.get("gone_dark")] == ["s1"]
    assert "At that rate it is down by now" in why(status, "s1")
    assert "is probably down" in lab.faults()
    assert "is probably down" in caplog.text


def test_the_time_left_runs_down_for_a_store_that_is_far_past_full(start):
    lab = start(bench("sustain", harvester={"capacitance_f": 0.004, "full_v": 1}))
    lab.ask("stop")
    lab.muted.add(0)
    for _ in range(2):  # one such reading could be a wild one
        lab.report("s1", voltage_v=1.5)
        lab.wait(1)
    assert lab.ask("status")["sensors"][0]["down_in_s"] == pytest.approx(44, abs=1)


def test_a_resume_tells_of_a_hold_that_outlasts_the_stop(start):
    lab = start(bench("sustain"))
    lab.hold("c2", False)
    lab.ask("stop")
    assert lab.ask("resume")["held_off"] == ["c2"]


def test_a_standby_forecasts_no_trouble_for_sensors_that_another_daemon_may_be_serving(start):
    lab = start(bench("sustain", harvester={"capacity_mj": 6}))
    lab.wait(40)
    stand_by(lab)
    lab.wait(8)
    assert lab.faults() == ""


def test_a_true_overload_is_not_blamed_on_the_hold_of_a_distant_charger(start):
    data = bench("sustain", harvester={"consumption_uw": 5000})
    data["chargers"][1]["position_m"] = [30, 0]
    lab = start(data)
    lab.hold("c2", False)
    lab.wait(20)
    assert "Move it" in lab.faults()


def test_a_hold_is_not_blamed_for_a_sensor_that_no_charger_could_serve(start):
    lab = start(bench("sustain", harvester={"consumption_uw": 5000}))
    lab.hold("c1", False)
    lab.wait(20)
    assert "Move it" in lab.faults()


def test_the_last_words_of_a_run_name_the_hold(start, capsys):
    lab = start(bench("sustain"))
    lab.hold("all", False)
    lab.wait(44)
    lab.end()
    conclude(lab.service, as_json=False, until_full=False, extra={})
    assert "s1 is kept short: an operator holds" in capsys.readouterr().out


def test_faults_are_published_with_the_worst_first(start):
    sensors = [{"id": f"s{n}", "position_m": [1, 1 + n / 10], "capacity_mj": 9 - n} for n in range(1, 9)]
    lab = start(bench("sustain", sensors=sensors))
    lab.wait(40)
    lab.ask("stop")
    lab.wait(32)
    told = [json.loads(text) for topic, text in lab.devices.published if topic == "chargectl/lab/faults"][-1]
    states = ["is down" in fault["text"] for fault in told["faults"] if fault["kind"] == "down"]
    assert states == sorted(states, reverse=True)
    assert (states[0], states[-1], told["count"]) == (True, False, 9)
    assert "stop" in [fault["kind"] for fault in told["faults"]]
    assert "is down" in told["lines"][1]


def test_the_plot_marks_holds_stops_and_faults_and_volts_are_exported(start):
    lab = start(bench("sustain", harvester={"capacitance_f": 0.004}))
    lab.hold("all", False, for_s=24)
    lab.wait(40)
    lab.hold("c2", True, for_s=8)
    lab.wait(8)
    lab.ask("stop")
    lab.muted.add(0)
    lab.report("s1", voltage_v=0.731)
    lab.wait(8)
    lab.end()
    record = RecordReader(Path("state"))
    strip = draw_record(recorded_levels(record, 0, 1e12)).axes[0]
    labels = {label.get_text() for label in strip.get_yticklabels()}
    assert {"hold off", "hold on: c2", "stop", "fault: down"} <= labels
    volts = [row["voltage_v"] for rows in batches(record, "readings", 0, 1e12) for row in rows]
    assert (volts[0], volts[-1]) == (None, 0.731)


def test_the_plot_breaks_the_line_of_a_node_that_has_gone_dark(start):
    lab = start(bench("sustain", control={"stale_after_s": 600}))
    lab.wait(20)
    lab.ask("stop")
    lab.muted.add(0)
    lab.wait(40)
    assert lab.ask("status")["sensors"][0]["telemetry"] == "fresh"
    lab.end()
    lows = recorded_levels(RecordReader(Path("state")), 0, 1e12).lows[:, 0]
    assert np.isnan(lows[-1])
    assert np.nanmin(lows[3:]) > 0.3
