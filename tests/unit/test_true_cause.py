"""Whatever keeps a sensor short is said first: in the headline, the fault, `why` and the log."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import Mock

import pytest

from chargectl.config.load import from_data
from chargectl.controller.cli.daemon_run import conclude
from chargectl.controller.core.events import Conditions
from chargectl.controller.experiments.plots.record import draw_record
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.record.export import batches
from chargectl.controller.record.levels import recorded_levels
from chargectl.controller.report import hindrances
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
        yield lambda data: VirtualLab(stack, monkeypatch, data, world="free").start()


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
    status = lab.ask("status")
    faults = [fault for fault in status["faults"] if fault["id"] == "s1"]
    places = [status["reason"], why(status, "s1").removeprefix("s1 is kept short because ")]
    places += [fault["text"] for fault in faults]
    assert [text for text in places if not text.startswith(first) or cure not in text] == []
    assert set() < {fault["kind"] for fault in faults} <= {"down", "held_back"}
    assert status["sensors"][0]["state"] != "unreachable"
    assert any(part.startswith(first) for part in caplog.text.split(": "))
    assert [word for word in ("Move it", "move it", "given up", "unreachable") if word in caplog.text] == []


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


def test_the_loop_does_not_repeat_its_search_for_a_cause_while_the_model_stays(start, monkeypatch):
    monkeypatch.setattr(hindrances, "best_set", search := Mock(wraps=hindrances.best_set))
    lab = start(bench("sustain", **CAUSES["max_on"][0]))
    lab.wait(52)
    assert "max_on = 1" in lab.faults()
    assert search.call_count == 2  # within the limits, and without them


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


def test_a_node_that_has_gone_dark_counts_as_down(start):
    lab = start(bench("sustain", harvester={"capacitance_f": 0.004, "full_v": 1, "low_v": 0.8}))
    lab.wait(20)
    lab.muted.add(0)
    lab.ask("stop")
    lab.wait(40)
    assert lab.ask("status")["down"] == 1
    assert "is probably down" in lab.faults()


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
    assert (states[0], states[-1], told["count"]) == (True, False, 8)
    assert "is down" in told["lines"][0]


def test_the_plot_marks_holds_stops_and_faults_and_volts_are_exported(start):
    lab = start(bench("sustain", harvester={"capacitance_f": 0.004}))
    lab.hold("all", False, for_s=24)
    lab.wait(40)
    lab.ask("stop")
    lab.muted.add(0)
    lab.report("s1", voltage_v=0.731)
    lab.wait(8)
    lab.end()
    record = RecordReader(Path("state"))
    strip = draw_record(recorded_levels(record, 0, 1e12)).axes[0]
    assert {"hold off", "stop", "fault: down"} <= {label.get_text() for label in strip.get_yticklabels()}
    volts = [row["voltage_v"] for rows in batches(record, "readings", 0, 1e12) for row in rows]
    assert (volts[0], volts[-1]) == (None, 0.731)
