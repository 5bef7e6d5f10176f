"""`chargectl.Controller`, driven as a researcher's own loop would drive it."""

import json
from itertools import groupby

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.report.status import Status
from chargectl.model import build
from tests.testbeds import small


def make(planner="wgp", **changes):
    return chargectl.Controller(from_data(small(**changes)), planner, model="coherent", budget_s=0.02)


def drive(controller, periods, start_s=0.0, on_period=lambda: None):
    """On Eq. 2, from empty. Returns each period's answer, and the sensors' levels at the end."""
    testbed, answers = controller.testbed, []
    model, capacity = build.fixed_model(testbed, "coherent"), build.capacities(testbed)
    stored = np.zeros_like(capacity)
    for number in range(periods):
        now = start_s + number * testbed.control.period_s
        for sensor, joules in zip(testbed.sensor_ids, stored, strict=True):
            controller.hear(sensor, at_s=now, energy_mj=1e3 * joules)
        on_period()
        answers.append(controller.period(at_s=now))
        stored = np.minimum(
            stored + model.energy(np.isin(testbed.charger_ids, answers[-1].on)[None])[0], capacity
        )
    return answers, stored / capacity


@pytest.mark.parametrize("start_s", [0.0, -500.0, 1.8e9])
def test_it_chooses_as_the_simulator_does_from_any_start(start_s):
    answers, levels = drive(make(), 40, start_s)
    simulated = chargectl.simulate(from_data(small()), "wgp", model="coherent")
    assert [" ".join(period.on) for period in answers if period.on] == [row["on"] for row in simulated]
    assert levels.min() > 0.98


def test_asking_for_the_status_changes_no_decision():
    quiet = {"control": {"quiet_s": 5}}
    asked = make(**quiet)
    assert drive(asked, 30, on_period=asked.status)[0] == drive(make(**quiet), 30)[0]


def test_the_status_has_the_daemons_keys_and_shows_a_reading_at_once():
    controller = make(harvester={"capacitance_f": 0.01})
    assert controller.status()["reason"] == "no sensor has reported yet"
    controller.hear("s2", at_s=12.5, voltage_v=np.float32(0.5))
    status = json.loads(json.dumps(controller.status()))
    assert status.keys() == Status.__required_keys__ | {"running"}
    assert (status["asking"], status["sensors"][1]["reading_mj"]) == (1, 1.25)


def test_nothing_is_on_without_a_fresh_reading():
    controller = make()
    assert controller.period(at_s=0).on == []
    controller.hear("s2", at_s=5, energy_mj=0)
    assert controller.period(at_s=20).on
    assert controller.period(at_s=80).on == []
    assert {fault["id"] for fault in controller.status()["faults"] if fault["kind"] == "silent"} >= {"s2"}


def test_it_tells_of_an_early_off_and_counts_no_radiation_after_it():
    controller = make(control={"quiet_s": 5})
    controller.hear("s2", at_s=100, energy_mj=0)
    period = controller.period(at_s=100)
    assert period.off_at_s == 115
    controller.hear("s2", at_s=118, energy_mj=1)
    assert (controller.status()["on"], controller.status()["radiated_j"]) == ([], 15 * 4 * len(period.on))


def test_it_tells_of_phase_steps():
    answers, _ = drive(make("refined", transmitter={"phase_steps": 4}), 1)
    assert list(answers[0].phase_step) == answers[0].on
    assert any(answers[0].phase_step.values())


def test_the_limits_hold():
    answers, _ = drive(make("all-on", limits={"max_on": 2, "max_on_s": 40}), 12)
    assert max(len(period.on) for period in answers) == 2
    for charger in ("c1", "c2", "c3"):
        spells = [len(list(spell)) for on, spell in groupby(charger in each.on for each in answers) if on]
        assert max(spells, default=0) <= 2


def test_a_packet_for_a_charge_fills_a_node_which_then_asks_again():
    controller = make()
    controller.hear("s2", at_s=5, charged=True)
    assert controller.period(at_s=20).on == []
    assert controller.period(at_s=40).on


@pytest.mark.parametrize("reading", [{"power_mw": np.longdouble(0.1)}, {"charged": np.True_}])
def test_a_reading_that_was_overtaken_adds_nothing(reading):
    def sensor_after(times):
        controller = make(control={"stale_after_s": 600}, harvester={"consumption_uw": 1})
        for at_s in times:
            controller.hear("s2", at_s=at_s, **reading)
        for at_s in (20, 40, 60):
            controller.period(at_s=at_s)
        return {key: controller.status()["sensors"][1][key] for key in ("state", "reading_mj")}

    assert sensor_after([0, 15, 5, 18, 10]) == sensor_after([0, 15, 18])


@pytest.mark.parametrize(
    ("sensor", "message", "said"),
    [
        ("s9", {"at_s": 1, "energy_mj": 1}, 'no sensor "s9"'),
        ("s1", {"at_s": 1, "energy": 1}, 'Did you mean "energy_mj"'),
        ("s1", {"at_s": 1}, "cannot be used"),
        ("s1", {"at_s": 1, "voltage_v": 1}, "capacitance_f"),
        ("s1", {"at_s": 1, "energy_mj": 4000}, "Check the unit"),
        ("s1", {"at_s": 1, "energy_mj": float("nan")}, "cannot be used"),
        ("s1", {"at_s": 1, "energy_mj": np.complex128(1 + 1j)}, "complex"),
        ("s1", {"at_s": 1, "energy_mj": 1j}, "complex"),
        ("s1", {"at_s": 1, "energy_mj": {(1, 2): 1}}, "dict"),
        ("s1", {"at_s": 10**400, "energy_mj": 1}, "number of seconds"),
        ("s1", {"at_s": "now", "energy_mj": 1}, "number of seconds"),
    ],
)
def test_a_bad_reading_is_refused_with_its_cause(sensor, message, said):
    controller = make()
    with pytest.raises(chargectl.InputError, match=said):
        controller.hear(sensor, **message)
    assert controller.period(at_s=0).on == []


def test_time_cannot_run_backwards():
    controller = make()
    controller.period(at_s=1800000020)
    controller.hear("s1", at_s=1800000045, energy_mj=0)
    for at_s in (1800000020, 1800000040):
        with pytest.raises(chargectl.InputError, match="already 1800000045 s"):
            controller.period(at_s=at_s)
