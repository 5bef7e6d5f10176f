"""Waking nodes that are too empty to speak, and riding out an outage of the chargers' supply."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.core.wake_bursts import WakeBursts, first_burst_periods
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.learning import make_learner
from chargectl.controller.report.room import describe_room
from chargectl.controller.report.why import why
from chargectl.controller.storage.restraints import restore_back_offs, save_restraints
from chargectl.model.learning.memory import Observations
from chargectl.sim.world import make_world
from tests.clocks import counted_clock
from tests.testbeds import case_data, merged, placed, write


def lab(wake="auto", model="learned", farads=0.05, **changes):
    control = {"wake_periods": wake, "goal": "sustain", "plan_budget_s": 0.02}
    data = case_data("lab", control=control, radio={"model": model}, harvester={"capacitance_f": farads})
    return merged(data, changes)


def hungry_lab(farads):
    data = lab(farads=farads)
    return data | {"sensors": [sensor | {"consumption_uw": 150} for sensor in data["sensors"]]}


def simulation(data, world="powercast", **imperfections):
    testbed = from_data(data)
    settings = [f"{key}={json.dumps(value)}" for key, value in imperfections.items()]
    return Simulation(make_policy(testbed), make_world(testbed, world, 0, settings), 0, counted_clock(1e-3))


def periods_until_all_wake(sim, most):
    sim.room.empty()
    while not sim.room.has_been_up.all() and sim.core.period < most:
        sim.period()
    return sim.core.period


def blind_periods(controller, count, report=lambda at_s: None):
    on = []
    for number in range(count):
        report(20.0 * number)
        controller.period(at_s=20.0 * number)
        on.append(controller.core.blind)
    return np.array(on)


def pauses(on):
    gaps = np.diff(np.flatnonzero(on)) - 1
    return gaps[gaps > 0].tolist()


def test_a_dark_bench_wakes_as_fast_as_with_everything_on():
    ours, all_on = (
        periods_until_all_wake(simulation(lab(control={"planner": planner}), start_empty=True), 100)
        for planner in ("refined", "all-on")
    )
    assert 3 < all_on < 100
    assert ours <= 1.25 * all_on + 2


@pytest.mark.parametrize("wake", ["auto", 40])
def test_the_sets_vary_for_a_node_at_which_the_waves_cancel(wake):
    data = placed([(0, 0), (4, 0)], [(2, 0)], control={"wake_periods": wake}, harvester={"capacity_mj": 1})
    Path("cancel.json").write_text(json.dumps({"gains": [[[0.015, 0]], [[-0.015, 0]]]}))
    assert periods_until_all_wake(simulation(data, "cancel.json", brown_out=True, start_empty=True), 40) < 40


@pytest.mark.parametrize("model", ["learned", "additive"])
def test_under_a_limit_a_node_is_woken_though_a_wall_hides_its_nearest_charger(model):
    changes = {"control": {"wake_periods": "auto"}, "limits": {"max_on": 1}, "radio": {"model": model}}
    data = placed([(0, 0), (4, 0), (0, 9)], [(1, 0)], harvester={"capacity_mj": 4}, **changes)
    Path("wall.json").write_text(json.dumps({"gains": [[[0, 0]], [[0.02, 0]], [[0, 0]]]}))
    assert periods_until_all_wake(simulation(data, "wall.json", brown_out=True, start_empty=True), 200) < 200


@pytest.mark.parametrize("limits", [{}, {"max_on": 2}])
def test_a_round_from_dark_fills_every_node_within_the_limits(limits):
    run = simulation(lab(control={"goal": "fill"}, limits=limits), "free", brown_out=True).round(300)
    assert run.complete
    assert run.periods.sum(axis=1).max() == limits.get("max_on", 4)


def test_with_no_sensor_there_it_keeps_to_a_fifth_for_a_day_and_then_backs_off():
    testbed = from_data(merged(lab(), {"control": {"period_s": 200}}))
    on, first = blind_periods(chargectl.Controller(testbed), 1000), first_burst_periods(testbed)
    assert on[: first + 1].tolist() == [True] * first + [False]
    assert set(pauses(on[:430])) == {20} and pauses(on)[-1] > 100


def test_the_pause_does_not_grow_for_a_sensor_that_was_heard_lately():
    testbed = from_data(placed([(0, 0)], [(1, 0)], control={"wake_periods": "auto"}))
    controller = chargectl.Controller(testbed, "wgp", model="additive")
    controller.hear("s1", at_s=0, energy_mj=4)
    on = blind_periods(controller, 300)
    assert set(pauses(on)) == {20}
    assert on[-200:].mean() <= 0.2


def test_a_sensor_that_reports_seldom_does_not_keep_the_chargers_on():
    testbed = from_data(placed([(0, 0)], [(1, 0), (2, 0)], control={"wake_periods": "auto"}))
    controller = chargectl.Controller(testbed, "wgp", model="additive")
    on = blind_periods(
        controller, 900, lambda at_s: at_s % 400 or controller.hear("s1", at_s=at_s, energy_mj=4)
    )
    assert 0 < on[-500:].mean() <= 0.2


def test_the_status_says_whom_it_wakes_and_until_when():
    controller = chargectl.Controller(from_data(lab(wake=6)))
    controller.period(at_s=1000)
    status = controller.status()
    assert (status["mode"], status["by"]) == ("waking", "wake")
    assert status["waking"] == {"sensors": controller.testbed.sensor_ids, "until": 1120, "next": None}
    assert "for up to 2 min more" in status["reason"]
    for at_s in range(1020, 1140, 20):
        controller.period(at_s=at_s)
    assert controller.status()["waking"]["next"] == 1120 + 20 * 20
    assert "next charged blind in 6.7 min" in why(controller.status(), "middle")


def test_check_says_how_long_a_burst_may_be(run):
    write(Path("testbed.toml"), lab(farads=10))
    assert "charged blind for up to 2 h" in run("check").out
    write(Path("testbed.toml"), lab(wake=6, farads=1))
    assert "charged blind for up to 2 min" in run("check").out
    write(Path("testbed.toml"), lab(wake="always"))
    assert 'should be "auto"' in run("check").err


@pytest.mark.parametrize("model", ["learned", "additive"])
def test_an_outage_is_one_fault_and_spoils_nothing_that_was_learned(model):
    sim = simulation(
        lab(model=model, farads=0.22), "free", brown_out=True, outage={"period": 30, "periods": 60}
    )
    kinds, before = [], []

    def watch(core):
        kinds.append(
            {fault["kind"] for fault in sim.controller.status()["faults"]} if core.period % 5 == 0 else set()
        )
        if core.period in (30, 130):
            before.append(
                (core.knowledge.model.energy(np.ones((1, 4), bool))[0], core.estimates.consumption.drain_w)
            )

    sim.lifetime(130, watch)
    assert "outage" in kinds[44] & kinds[84]
    assert not set().union(*kinds) & {"dead", "unreachable", "overload"}
    assert kinds[-1] == set()
    assert sim.room.awake.all()
    for then, now in zip(*before, strict=True):
        assert now == pytest.approx(then, rel=0.35)


@pytest.mark.parametrize(
    "goal, limits", [("sustain", {"max_on": 1}), ("fill", {"max_on_s": 60, "min_dwell_s": 30})]
)
def test_an_outage_comes_before_limits_and_dark_nodes(goal, limits):
    data = merged(hungry_lab(farads=0.22), {"control": {"goal": goal}, "limits": limits})
    sim = simulation(data, "free", brown_out=True, outage={"period": 20, "periods": 99})
    sim.lifetime(70)
    status, outage = sim.controller.status(), "no charger has any effect: check their supply"
    assert not sim.room.awake.any()
    assert status["reason"].startswith(outage)
    assert f"is kept short because {outage}" in why(status, data["sensors"][0]["id"])
    assert [fault["kind"] for fault in status["faults"] if outage in fault["text"]] == ["outage"]
    assert "[limits]" not in json.dumps(status["faults"])


def test_a_sensor_that_the_model_wrongly_gives_up_is_tried_before_it_goes_down():
    harvester = {"capacity_mj": 20, "consumption_uw": 20}
    data = placed([(0, 0)], [(14, 0)], control={"goal": "sustain"}, harvester=harvester)
    Path("near.json").write_text(json.dumps({"gains": [[[0.015, 0]]]}))
    sim, given_up = simulation(data | {"radio": {"model": "learned"}}, "near.json"), []
    sim.lifetime(70, lambda core: given_up.append(bool(core.given_up)))
    assert (any(given_up), given_up[-1], sim.room.down_s.sum()) == (True, False, 0)


@pytest.mark.parametrize(
    "seconds, harvest_mj, filled, is_silent",
    [(20, 0, False, True), (20, 0.1, False, False), (20, 0, True, False), (0.01, 0, False, False)],
)
def test_a_charger_alone_counts_as_silent_only_if_its_absence_showed(seconds, harvest_mj, filled, is_silent):
    learner = make_learner(from_data(placed([(0, 0), (9, 0)], [(2, 0)], radio={"model": "learned"})))
    sets, zero = np.array([[[True, False]] + [[False, False]] * 3]), np.zeros(1)
    spans = {"sensors": np.array([0]), "sets": sets, "seconds": np.array([[seconds, 0, 0, 0]], float)}
    spans |= {"elapsed": zero + 20, "gain": zero + harvest_mj / 1e3, "expected": zero, "headroom": zero + 1}
    spans |= {"drain_w": zero, "drain_doubt_w": zero, "filled": np.array([filled]), "emptied": zero > 0}
    learner.observe(Observations(**spans))
    assert learner.dead_chargers.silent[0] == is_silent


def test_one_dead_charger_is_no_outage():
    testbed, declared = from_data(lab(farads=0.22)), []
    world = make_world(testbed, "free", 0, [f"dead={testbed.charger_ids[0]}"])
    sim = Simulation(make_policy(testbed), world, 0, counted_clock(1e-3))
    sim.lifetime(60, lambda core: declared.append(core.outage.declared_for))
    assert not any(declared)


def test_a_node_browns_out_and_wakes_with_hysteresis_and_overshoots():
    room = simulation(lab(), people_db=0).room
    room.fill()
    room.advance(3000)
    assert not room.awake.any()
    assert room.energy / room.capacity == pytest.approx(
        (1.02 / 1.25) ** 2, abs=0.02
    )  # a dark node uses nothing
    room.switch(3000, np.ones(4, bool))
    room.advance(3001)
    assert not room.awake.any()
    room.advance(9000)
    assert room.awake.all()
    assert (room.energy / room.capacity).max() == pytest.approx((1.8 / 1.25) ** 2)


def test_the_thermostat_keeps_the_lab_up_on_less_than_all_on():
    runs = {
        name: simulation(lab(model="additive", farads=0.22, control={"planner": name}), "free").lifetime(60)
        for name in ("thermostat", "all-on")
    }
    assert runs["thermostat"].complete
    assert runs["thermostat"].radiated_j < 0.7 * runs["all-on"].radiated_j


def test_emptying_a_measured_sensor_by_hand_invents_no_drain_on_the_learned_model():
    sim = simulation(lab(), "free")
    sim.lifetime(40)
    sim.room.empty()
    for _ in range(10):
        sim.period()
    assert sim.core.estimates.consumption.drain_w == pytest.approx(sim.room.drain_w, rel=0.3)


@pytest.mark.parametrize("start", [60, 90])  # while the stores are full, and once they are being kept up
def test_an_outage_is_not_taken_for_consumption_in_large_stores(start):
    data = hungry_lab(farads=2)
    sim = simulation(data, "free", outage={"period": start, "periods": 200})
    sim.lifetime(200)
    assert sim.core.outage.declared_for
    assert sim.core.estimates.consumption.drain_w == pytest.approx(sim.room.drain_w, rel=0.3)


@pytest.mark.parametrize("others", [0, 2])
def test_a_sensor_that_reports_seldom_and_never_gains_earns_no_blind_time(others):
    data = lab()
    controller = chargectl.Controller(from_data(data | {"sensors": data["sensors"][: 1 + others]}))
    name = data["sensors"][0]["id"]
    on = blind_periods(
        controller, 500, lambda at_s: at_s % 180 or controller.hear(name, at_s=at_s, voltage_v=1.1)
    )
    assert on[250:].mean() <= 0.22


def test_in_a_weak_room_where_powers_add_it_wakes_nearly_as_fast_as_all_on():
    def periods(planner):
        control = {"planner": planner, "wake_periods": "auto"}
        harvester = {"threshold_uw": 5, "capacity_mj": 20}
        data = placed([(0, 0), (6, 0)], [(2, 0), (3, 1), (4, 0)], control=control, harvester=harvester)
        data["radio"] = {"model": "learned"}
        sim = simulation(data, "free", brown_out=True, charger_gain_db=-8, start_empty=True)
        return periods_until_all_wake(sim, 200)

    assert periods("refined") <= 1.25 * periods("all-on") + 2 < 200


@pytest.mark.parametrize("goal", ["fill", "sustain"])
@pytest.mark.parametrize("consumption_uw", [0, 0.5])
def test_emptying_the_sensors_by_hand_invents_no_drain(goal, consumption_uw):
    data = case_data("paper-02", control={"goal": goal, "planner": "wgp"}, radio={"model": "coherent"})
    data["sensors"] = [sensor | {"consumption_uw": consumption_uw} for sensor in data["sensors"][:10]]
    sim = simulation(data, "exact")
    sim.lifetime(1)
    for _ in range(2):
        sim.room.empty()
        for _ in range(12):
            sim.period()
            assert sim.core.estimates.consumption.drain_w.max() < 1e-6
        assert sim.room.levels.min() > 0.98


def test_an_outage_shows_in_stores_that_are_past_full():
    data = hungry_lab(farads=0.22)
    sim = simulation(data, "free", overshoot=1.0, outage={"period": 0, "periods": 60})
    sim.room.fill()
    sim.room.energy = 2 * sim.room.capacity
    sim.room.energy[0] = 0.8 * sim.room.capacity[0]  # only this one asks
    while sim.core.period < 40 and not sim.core.outage.declared_for:
        sim.period()
    assert sim.core.outage.declared_for


def test_a_harvester_that_needs_more_than_its_curve_is_not_taken_for_interference():
    sim = simulation(hungry_lab(farads=0.22), "free", threshold_rise_db=[7, 7])
    sim.lifetime(120)
    room = describe_room(
        sim.core.testbed, sim.policy.learning.learner, sim.core.estimates.consumption.measured
    )
    assert room.verdict == "add"
    assert room.threshold_rise_db == pytest.approx(7, abs=2)


@pytest.mark.parametrize(
    "edit, is_retried",
    [({}, False), ({"limits": {"max_on": 3}}, True), ({"harvester": {"consumption_uw": 1}}, True)],
)
def test_an_edit_that_may_help_a_given_up_sensor_has_it_tried_again(edit, is_retried):
    old = simulation(lab(limits={"max_on": 1})).core
    old.reachability.wait(0, pause=5000, until=5000)
    new = simulation(merged(lab(limits={"max_on": 1}), edit)).core
    restore_back_offs(new, save_restraints(old, 0.0, 0.0), 0.0, 0.0, retry_all=False)
    assert new.reachability.paused(1)[0] != is_retried


def test_with_no_time_to_plan_it_still_finds_chargers_that_reach_a_sensor_only_together():
    harvester = {"threshold_uw": 500, "consumption_uw": 5}
    data = placed([(0, 0), (6, 0)], [(3, 0)], radio={"model": "additive"}, harvester=harvester)
    testbed = from_data(merged(data, {"control": {"goal": "sustain"}}))
    world = replace(make_world(testbed, "exact", 0, []), coherent=False)
    assert Simulation(make_policy(testbed), world, 0, counted_clock(100)).lifetime(80).complete


def test_after_a_day_of_silence_the_pause_grows_step_by_step():
    testbed = from_data(placed([(0, 0)], [(1, 0)], control={"wake_periods": "auto"}))
    bursts, period, pauses = WakeBursts(testbed), 0, []
    bursts.patient_until = 4320
    while period < 5000:
        bursts.end(period)
        pauses.append(bursts.next_period - period - 1)
        period = bursts.next_period + bursts.length
    growth = np.divide(pauses[1:], pauses[:-1])
    assert pauses[-1] > 300
    assert growth.max() < 2.5
