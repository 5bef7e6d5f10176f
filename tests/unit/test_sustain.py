"""Keeping sensors alive, in virtual time."""

import itertools
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from benchmarks.sustain import Trial, live, run_trial, setting
from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.problem import pose
from chargectl.controller.planners.sustain.steering import Steering
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.report.build_status import describe
from chargectl.controller.report.faults import core_faults
from chargectl.controller.report.why import why
from chargectl.model import build, radio
from chargectl.sim.world import make_world
from tests.clocks import counted_clock
from tests.loads import drains_at
from tests.testbeds import case_data, merged, write


def lab(goal="sustain", model="coherent", uses=(), **changes):
    data = merged(case_data("lab", control={"goal": goal}, radio={"model": model}), changes)
    for sensor in data["sensors"]:
        sensor["consumption_uw"] = dict(uses).get(sensor["id"], sensor["consumption_uw"])
    return data


def simulation(data, *settings, world="exact"):
    """Its clock moves only when it is read, so the result does not depend on the machine."""
    testbed = from_data(data)
    world = make_world(testbed, world, 0, list(settings))
    return Simulation(make_policy(testbed, 0), world, 0, counted_clock(4e-4))


def status(sim):
    return describe(sim.core, sim.now, {"boards": [], "broker": {"connected": True}}, {})


def down(sim, run):
    return [name for name, seconds in zip(sim.core.testbed.sensor_ids, run.down_s, strict=True) if seconds]


@pytest.mark.parametrize(("world", "load"), [("exact", 0.9), ("free", 0.5)])
def test_nobody_goes_down_and_the_radiation_is_near_the_least(world, load):
    result = run_trial(Trial(world, load, first=40, last=90), 0, counted_clock(4e-4))
    assert result.down == 0
    assert result.radiation < 1.1


def test_at_a_high_load_guarding_the_reserves_does_not_use_up_the_periods():
    """Two sensors of this layout need most periods, and a set that only rescues a third serves neither."""
    trial = Trial("exact", 0.9, last=160, model="coherent")
    assert live(trial, *setting(16, "exact", 0.9, 1), seed=1001, clock=counted_clock(6e-4)).down == 0


@pytest.mark.parametrize(
    ("goal", "model"), [*itertools.product(["fill", "sustain"], ["coherent", "learned"])]
)
def test_no_node_of_the_lab_crosses_low_v(goal, model):
    sim = simulation(lab(goal, model), "noise_mj=0.015")
    faults = []
    run = sim.lifetime(150, lambda core: faults.extend(core_faults(core, sim.now)))
    assert not down(sim, run) and not faults and run.periods.mean() < 0.2


def test_it_works_on_added_powers_and_on_a_table(tmp_path):
    sim = simulation(lab(model="additive"), world="free")
    assert not down(sim, sim.lifetime(150))

    testbed = from_data(lab())
    sets, energy = build.fixed_model(testbed, "coherent").listing()
    rows = [",".join(["set", *testbed.sensor_ids])]
    for on, joules in zip(sets[1:], energy[1:], strict=True):
        rows.append(",".join([" ".join(np.array(testbed.charger_ids)[on]), *map(str, 1e3 * joules)]))
    (tmp_path / "sets.csv").write_text("\n".join(rows))
    sim = simulation(lab(model="table", radio={"table": str(tmp_path / "sets.csv")}))
    assert not down(sim, sim.lifetime(150))


def test_it_keeps_every_limit():
    limits = {"max_on": 1, "max_on_s": 70, "min_dwell_s": 30}
    sim = simulation(lab(limits=limits))
    run = sim.lifetime(300)
    assert not down(sim, run) and run.periods.sum(axis=1).max() == 1
    for history in run.periods.T:
        spells = [(on, len(list(periods))) for on, periods in itertools.groupby(history)][1:-1]
        assert all(length <= 3 if on else length >= 2 for on, length in spells)


def test_consumption_is_learned_though_something_is_nearly_always_on():
    data = case_data("paper-01", control={"goal": "sustain"}, radio={"model": "coherent"})
    testbed = from_data(data)
    drains_uw = drains_at(0.9, testbed, build.fixed_model(testbed, "coherent"), 0)
    sim = simulation(data, f"consumption_uw={drains_uw}", "noise_mj=0.015")
    run = sim.lifetime(150)
    assert run.periods[20:].any(axis=1).mean() > 0.97
    learned_uw = [sensor["consumption_uw"] for sensor in status(sim)["sensors"]]
    assert np.median(np.abs(np.array(learned_uw) / drains_uw - 1)) < 0.05


@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_it_follows_a_consumption_that_changes(model):
    sim = simulation(lab(model=model), 'consumption_change={"period": 60, "factor": 2.5}', "noise_mj=0.015")
    assert not down(sim, sim.lifetime(170))
    assert status(sim)["sensors"][2]["consumption_uw"] == pytest.approx(250, rel=0.1)


@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_it_carries_bursts(model):
    sim = simulation(
        lab(model=model, uses={"middle": 40, "printer": 40}), "burst_every_s=30", "noise_mj=0.015"
    )
    assert not down(sim, sim.lifetime(400))
    assert status(sim)["sensors"][2]["consumption_uw"] == pytest.approx(40, rel=0.3)


@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_under_overload_one_sensor_is_given_up_and_no_charger_is_accused(model):
    sim = simulation(lab(model=model, uses={"middle": 5000}), "noise_mj=0.015")
    run = sim.lifetime(200)
    assert down(sim, run) == ["middle"] and not run.dead
    assert list(run.given_up) == [2] and run.given_up[2].startswith("it uses 5")
    assert " mW and can get at most " in run.given_up[2]
    assert set(core_faults(sim.core, sim.now)) == {("overload", "middle"), ("down", "middle")}
    assert "is given up" in why(status(sim), "middle") and run.periods[100:].mean() < 0.3


def test_under_fill_an_overload_accuses_no_charger_either():
    sim = simulation(lab("fill", "learned", uses={"middle": 5000}), "noise_mj=0.015")
    run = sim.lifetime(200)
    assert down(sim, run) == ["middle"] and not run.dead and "can get at most" in run.given_up[2]


def test_sensors_that_each_could_live_but_not_together_cost_few():
    data = case_data("paper-02", control={"goal": "sustain"}, radio={"model": "coherent"})
    testbed = from_data(data)
    for sensor, uw in zip(
        data["sensors"], drains_at(1.3, testbed, build.fixed_model(testbed, "coherent"), 0), strict=True
    ):
        sensor["consumption_uw"] = uw
    sim = simulation(data)
    run = sim.lifetime(200)
    assert 0 < len(down(sim, run)) <= 6 and set(np.flatnonzero(run.down_s)) <= set(run.given_up)


@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_a_sensor_that_went_down_and_silent_is_woken(model):
    sim = simulation(lab(model=model), "silent_below=0.6")
    sim.lifetime(50)
    sim.room.energy[2] = 0
    for _ in range(80):
        sim.period()
    middle = status(sim)["sensors"][2]
    assert middle["telemetry"] == "fresh" and not middle["down"]


def test_many_chargers_are_never_all_listed(monkeypatch):
    monkeypatch.setattr(radio, "all_sets", None)
    data = case_data("large-24x100", control={"goal": "sustain"}, radio={"model": "coherent"})
    for sensor in data["sensors"]:
        sensor["consumption_uw"] = 5
    sim = simulation(merged(data, {"control": {"plan_budget_s": 0.02}}))
    run = sim.lifetime(80)
    assert not down(sim, run) and 0 < run.periods.mean() < 0.5


def test_sim_run_reports_and_draws_a_lifetime(run, tmp_path):
    write(tmp_path / "testbed.toml", lab("fill", uses={"middle": 5000}))
    result = run("sim", "run", "--goal", "sustain", "--for", "30m", "--json", "--plot", "run.png")
    document = result.json
    assert result.code == 3 and len(document["periods"]) == 90 and (tmp_path / "run.png").stat().st_size
    assert [sensor["id"] for sensor in document["sensors"] if sensor["down_s"]] == ["middle"]
    on = [set(period["on"]) for period in document["periods"]]
    assert document["radiated_j"] == pytest.approx(3 * 20 * sum(map(len, on)))
    assert document["switchings"] == sum(len(a ^ b) for a, b in itertools.pairwise([set(), *on]))
    assert "cannot go with" in run("sim", "run", "--rounds", 2, "--for", "1h").err


@pytest.mark.parametrize("in_the_file", [100, 2000])
def test_a_node_that_empties_at_once_where_powers_add_is_given_up_with_its_true_use(in_the_file):
    drains = "consumption_uw=20,40,2000,60,30,80,50,70"
    sim = simulation(
        lab(model="learned", uses={"middle": in_the_file}), drains, "noise_mj=0.015", world="free"
    )
    run = sim.lifetime(100)
    assert down(sim, run) == ["middle"] and not run.dead and run.periods[50:].mean() < 0.2
    assert run.given_up[2].startswith("it uses 2.0 mW and can get at most 1.")


def test_a_doubtful_set_is_tried_for_a_sensor_that_has_no_sure_one():
    problem = pose(from_data(lab()), build.fixed_model(from_data(lab()), "coherent"))
    stored = np.where(np.arange(8) == 2, problem.floor, problem.capacity)
    problem = replace(problem, stored=stored, consumption=np.full(8, 1e-3), model=Mock(estimated=True))
    steering, sets = Steering(problem, np.zeros(8), np.ones(8, bool)), np.tri(2, 4, -1, dtype=bool)
    energy = np.outer([0, 5e-3], np.arange(8) == 2)
    nothing, doubtful = steering.score(sets, energy, 1.3 * energy)
    assert doubtful > nothing
