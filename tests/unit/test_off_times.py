"""Off hours, inputs and hold-ons: they bind every charger that they name, and are planned for."""

import json
import time
import tomllib
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.config.off_times import OffHours
from chargectl.controller.planners.gaps import Gap, need_ahead
from chargectl.controller.shutoff.inputs import Inputs
from tests.testbeds import ROOT, merged, placed, write
from tests.virtual_lab import BOARDS, two_chargers

MOTION = {"id": "motion", "topic": "pir", "field": "occupancy", "clear": False, "clear_after_s": 5}
HOUR = {"id": "lecture", "from": "02:00", "to": "03:00"}


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "day, begins, to, in_utc",
    [
        (date(2027, 1, 4), "22:00", "6:00", "21:00 05:00"),
        (date(2027, 3, 27), "22:00", "06:00", "21:00 04:00"),
        (date(2027, 3, 28), "02:30", "24:00", "01:00 22:00"),
        (date(2027, 10, 31), "02:15", "02:45", "00:15 01:45"),
    ],
)
def test_a_span_is_in_local_time_across_midnight_and_daylight_saving(berlin, day, begins, to, in_utc):
    span = OffHours.model_validate({"from": begins, "to": to}).span_on(day)
    assert " ".join(f"{datetime.fromtimestamp(at, UTC):%H:%M}" for at in span) == in_utc


@pytest.mark.parametrize(
    "limits, told",
    [
        ({"off_hours": [HOUR | {"from": "9am"}]}, "24-hour clock"),
        ({"off_hours": [HOUR | {"days": ["weekdays"]}]}, "day of the week"),
        ({"off_hours": [HOUR | {"chargers": ["c9"]}]}, 'no charger "c9"'),
        ({"off_while": [MOTION | {"topic": "pir/+"}]}, "one whole topic"),
    ],
)
def test_wrong_entries(limits, told):
    with pytest.raises(chargectl.InputError, match=told):
        from_data(placed([(0, 0)], [(1, 0)], limits=limits))


def test_a_sensor_must_hold_a_gaps_use_when_it_begins_and_nothing_long_before():
    def need(begins):
        gaps, uses = [Gap(begins, begins + 10, np.ones(1, bool))], np.ones(1)
        return need_ahead(gaps, uses, lambda barred: 3.5 * ~barred, 99 * uses)[0]

    assert [need(1e-9), need(5), need(10)] == pytest.approx([11, 5, 0])


def room(goal="sustain", **limits):
    """A store lasts 80 minutes."""
    store = {"capacitance_f": 0.02, "full_v": 3.0, "low_v": 2.0, "consumption_uw": 10.4}
    settings = {"control": {"goal": goal, "plan_budget_s": 0.02}, "radio": {"model": "additive"}}
    return placed([(0, 0), (5, 0)], [(2, 0), (3.5, 1)], limits=limits, **settings) | {"harvester": store}


class OnlyWhenLow:
    def plan(self, problem, deadline):
        schedule = chargectl.Schedule()
        is_low = problem.stored < problem.floor + 3 * problem.consumption
        schedule.append(problem.limits.usable & is_low.any())
        return schedule


@pytest.mark.parametrize("goal, planner", [("sustain", None), ("fill", None), ("sustain", OnlyWhenLow)])
def test_sensors_are_charged_ahead_of_a_gap(goal, planner):
    testbed = from_data(room(goal, off_hours=[HOUR]))
    run = chargectl.simulate(testbed, planner, world="exact-free", duration_s=3.5 * 3600)
    assert not run.periods[360:540].any() and not run.down_s.any() and not run.given_up
    assert run.periods[300:360].any() and run.periods[:180].mean() < run.periods[300:360].mean()


def test_a_room_that_has_never_been_charged_is_not_trusted_to_fill_in_time():
    data = tomllib.loads((ROOT / "config/examples/powercast.toml").read_text())
    hours = {"off_hours": [HOUR | {"to": "04:00"}]}
    testbed = from_data(merged(data, {"harvester": {"capacitance_f": 1.8}, "limits": hours}))
    assert not chargectl.simulate(testbed, goal="fill", duration_s=4.2 * 3600, carry_on=False).down_s.any()


def test_off_hours_cut_a_period_short_bind_a_hold_on_and_are_no_fault():
    testbed = from_data(room(off_hours=[HOUR | {"days": ["Tuesday"]}]))
    controller = chargectl.Controller(testbed, start=datetime(2027, 1, 5, 1, 59, 50))
    controller.hold("all", on=True, at_s=0, for_s=3600)
    first = controller.period(at_s=0)
    assert (first.on, first.off_at_s) == (["c1", "c2"], 10)
    for sensor in testbed.sensor_ids:
        controller.hear(sensor, at_s=20, voltage_v=2.85)
    assert controller.period(at_s=20).on == []
    status = controller.status()
    assert [(each["kind"], each["until"]) for each in status["inhibits"]] == [("hours", 3610)]
    assert "lecture" in status["reason"] and "lecture" in status["chargers"][0]["reason"]
    assert status["faults"] == []


def test_check_names_a_store_that_will_not_last_with_the_one_that_would(run):
    data = room(off_hours=[HOUR | {"from": "01:00", "to": "05:00"}])
    write(Path("testbed.toml"), data)
    plan = run("plan", "--dry-run", "--json")
    (limit,), farads = plan.json["limits"], plan.json["short_stores"][0]["capacitance_f"]
    assert plan.code == 3 and plan.json["load"] == pytest.approx(limit["load_without"] * 24 / 20)
    assert f"capacitance_f = {farads:g}" in run("check").out
    write(Path("testbed.toml"), merged(data, {"harvester": {"capacitance_f": farads}}))
    assert "may go down" not in run("check").out and run("sim", "run", "--for", "6h").code == 0
    assert tomllib.loads(Path("testbed.toml").read_text())["limits"]["off_hours"][0]["from"] == "01:00"


def step(controller, stored_j, at_s, gains):
    """One period of a room in which `gains` gives each sensor's joules for a set."""
    for sensor, joules in zip(controller.testbed.sensor_ids, stored_j, strict=True):
        controller.hear(sensor, at_s=at_s, energy_mj=1e3 * joules)
    on = np.isin(controller.testbed.charger_ids, controller.period(at_s=at_s).on)
    sensor = controller.testbed.sensors[0]
    return np.clip(stored_j + gains(on) - 20e-6 * sensor.consumption_uw, 0, sensor.capacity_j)


@pytest.mark.parametrize("goal", ["fill", "sustain"])
def test_it_plans_beside_a_hold_on(goal):
    """c2 cancels c1 at the sensor. c3 is further off than c2, but adds to c1."""
    settings = {"radio": {"model": "coherent", "wavelength_m": 0.33}, "control": {"goal": goal}}
    store = {"capacity_mj": 20, "consumption_uw": 60}
    testbed = from_data(placed([(-3.3, 0), (3.135, 0), (0, 3.63)], [(0, 0)], harvester=store, **settings))
    controller, stored_j = chargectl.Controller(testbed, budget_s=0.02), np.array([0.01])
    model = controller.core.knowledge.model
    controller.hold(["c1"], on=True, at_s=0, for_s=3600)
    for period in range(100):
        stored_j = step(controller, stored_j, 20 * period, lambda on: model.energy(on[None])[0])
        assert stored_j[0] > 0


def test_a_link_that_has_faded_is_tried_again_soon():
    store = {"capacity_mj": 20, "consumption_uw": 40}
    testbed = from_data(
        placed([(0, 0)], [(2.5, 0)], harvester=store, control={"goal": "fill", "period_s": 20})
    )
    controller, stored_j, empty = chargectl.Controller(testbed, budget_s=0.02), np.array([0.01]), []
    for period in range(130):
        share = 0.2 if 50 <= period < 80 else 1
        stored_j = step(controller, stored_j, 20 * period, lambda on, share=share: share * 1.9e-3 * on)
        empty.append(stored_j[0] == 0)
    assert not any(empty[90:])


def test_an_input_inhibits_until_it_has_been_clear_and_again_at_any_doubt(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"], limits={"off_while": [MOTION | {"stale_after_s": 60}]}))
    lab.hungry = True
    lab.start()

    def say(occupancy, retained=False):
        for connection in list(lab.devices.connections):
            connection.deliver("pir", json.dumps({"occupancy": occupancy}), retained=retained)

    def comes_on(seconds):
        moves = len(lab.device.moves)
        lab.wait(seconds)
        return any(lab.powered()) or len(lab.device.moves) > moves

    say(False, retained=True)
    assert not comes_on(20) and 'the input "motion"' in lab.faults()
    for trouble in (lambda: say(True), lambda: say(None), lambda: say(True, retained=True)):
        say(False)
        assert not comes_on(4.9)
        lab.until(lambda: any(lab.powered()))
        trouble()
        lab.wait(0.15)
        assert not comes_on(10) and [each["kind"] for each in lab.ask("status")["inhibits"]] == ["input"]
    assert "inhibit" in lab.hold("c1", True)["error"]
    say(False)
    lab.wait(6)
    lab.reload()
    assert comes_on(20)
    lab.wait(36)
    assert not comes_on(20) and "silent" in lab.ask("status")["reason"]
    lab.end()
    assert lab.ctl("replay")["code"] == 0


def test_only_a_freeze_of_the_loop_puts_a_clear_input_in_doubt():
    """The self-test asks seldom, as while a person reads its question."""
    inputs = Inputs(from_data(placed([(0, 0)], [(1, 0)], limits={"off_while": [MOTION]})), lambda: 0.0)
    inputs.connection.connected.set()
    inputs._hear("pir", b'{"occupancy": false}', False)
    assert not inputs.closures(6) and not inputs.closures(60)
    inputs.note_pass(60)
    inputs.note_pass(70)
    assert inputs.closures(70) and not inputs.closures(71)
