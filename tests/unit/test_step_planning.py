"""Planning with phase steps, held against brute force and a separate evaluation of Eq. 2."""

import itertools
import re

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.experiments.fill_plan import plan_document, plan_fill
from chargectl.controller.experiments.run import round_document
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.phase_steps import StepChoices
from chargectl.controller.planners.problem import pose
from chargectl.controller.planners.search import listing
from chargectl.controller.planners.search.reach import best_set
from chargectl.controller.policy.goals import make_policy
from chargectl.model import build
from chargectl.sim.world import make_world
from tests import physics
from tests.clocks import counted_clock
from tests.testbeds import case, case_data, placed, small, write

FOUR = {"phase_steps": 4}


def planned(testbed, budget_s=0.1):
    control = testbed.control.model_copy(update={"plan_budget_s": budget_s})
    testbed = testbed.model_copy(update={"control": control})
    return plan_document(plan_fill(testbed, np.zeros(len(testbed.sensors)), clock=counted_clock()))


def filled_by(testbed, periods):
    return physics.fills(testbed, [(period["phase_step"], 1) for period in periods])


def tiny(seed):
    rng = np.random.default_rng(seed)
    data = placed(rng.uniform(0, 6, (3, 2)).tolist(), rng.uniform(0, 6, (4, 2)).tolist())
    for charger, steps in zip(data["chargers"], rng.permutation([1, 2, 3, 4]).tolist(), strict=False):
        charger |= {"phase_steps": steps, "phase_deg": rng.uniform(0, 360)}
    return from_data(data | {"harvester": {"capacity_mj": 9}})


def every_share(testbed):
    """What each choice of sets and steps gives each sensor, as a share of its capacity."""
    choices = itertools.product(*([None, *range(charger.phase_steps)] for charger in testbed.chargers))
    sets = [
        {c: k for c, k in zip(testbed.charger_ids, each, strict=True) if k is not None} for each in choices
    ]
    return np.array([[physics.gain_j(testbed, on, s) / s.capacity_j for s in testbed.sensors] for on in sets])


def fewest_periods(shares):
    levels, periods = np.zeros((1, shares.shape[1])), 0
    while not (levels >= 1 - 1e-9).all(axis=1).any():
        levels = np.unique(np.minimum(levels[:, None] + shares, 1).reshape(-1, shares.shape[1]), axis=0)
        periods += 1
    return periods


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_tiny_cases_match_brute_force_and_the_bound_holds(seed, listed, monkeypatch):
    if not listed:
        monkeypatch.setattr(listing, "MAX_CELLS", 0)
    testbed = tiny(seed)
    plan = planned(testbed, 0.05)
    assert plan["lower_bound"] <= fewest_periods(every_share(testbed)) == len(plan["periods"])
    assert filled_by(testbed, plan["periods"]) == set(testbed.sensor_ids)


@pytest.mark.parametrize("seed", range(5))
def test_a_sensors_best_set_is_the_best_of_all(seed):
    testbed = tiny(seed)
    problem = StepChoices(testbed).widened(pose(testbed, build.fixed_model(testbed, "coherent")))
    best_j = [best_set(problem.model, problem.limits, sensor)[1] for sensor in range(4)]
    assert best_j == pytest.approx(every_share(testbed).max(axis=0) * problem.capacity)


@pytest.mark.parametrize(("steps", "most"), [(2, 7), (4, 6), (16, 6)])
def test_the_papers_network_is_filled_in_a_third_of_the_time(steps, most):
    testbed = case("paper-00", transmitter={"phase_steps": steps})
    plan = planned(testbed, 0.2)
    assert len(plan["periods"]) <= most and plan["wgp_periods"] == len(
        chargectl.plan(case("paper-00"), "wgp")
    )
    assert filled_by(testbed, plan["periods"]) == set(testbed.sensor_ids)
    assert all(list(period["phase_step"]) == period["on"] for period in plan["periods"])


def test_steps_reach_a_sensor_that_no_set_does():
    data = placed([(0, 0), (16.165, 0)], [(8, 0)], control={"plan_budget_s": 0.05})
    assert not chargectl.plan(from_data(data)).complete
    data["chargers"][1]["phase_steps"] = 2
    assert chargectl.plan(from_data(data)).phase_step[0].tolist() == [0, 1]


@pytest.mark.parametrize("hot", [False, True])
def test_limits_hold_and_a_dwell_keeps_a_cold_step_from_changing_between_periods(hot):
    transmitter = FOUR | {"phase_hot_switch": hot}
    testbed = case("paper-01", transmitter=transmitter, limits={"max_on": 9, "min_dwell_s": 1})
    periods = planned(testbed)["periods"]
    steps = [period["phase_step"] for period in periods]
    changes = [old[name] != new[name] for old, new in itertools.pairwise(steps) for name in old.keys() & new]
    assert max(map(len, steps)) <= 9 and any(changes) == hot
    assert filled_by(testbed, periods) == set(testbed.sensor_ids)


@pytest.mark.parametrize("planner", ["wgp", "exact"])
def test_other_planners_stay_at_step_0_and_claim_no_bound(planner):
    plain, plan = (
        planned(from_data(small(transmitter=t, control={"planner": planner})), 1) for t in ({}, FOUR)
    )
    assert plan["periods"] == [
        each | {"phase_step": dict.fromkeys(each["on"], 0)} for each in plain["periods"]
    ]
    assert plan["lower_bound"] is None and "phase_step" not in str(plain)


def test_a_plug_in_sees_only_the_chargers():
    class Mine:
        def plan(self, problem, deadline):
            assert problem.model.chargers == len(problem.on) == len(problem.eirp_w) == 3
            return np.array([True, False, True])

    run = chargectl.simulate(from_data(small(transmitter=FOUR)), Mine, max_periods=2)
    assert run.periods.any() and not run.phase_step.any()


def test_the_mix_that_sustains_is_true_keeps_its_rests_and_radiates_less():
    changes = {"harvester": {"consumption_uw": 20}, "limits": {"max_on_s": 20}}
    plain, testbed = from_data(small(**changes)), from_data(small(transmitter=FOUR, **changes))
    before, plan = (chargectl.plan(each, goal="sustain") for each in (plain, testbed))
    mix = plan.to_dict()["mix"]
    for sensor in testbed.sensors:
        harvest_j = sum(each["share"] * physics.gain_j(testbed, each["phase_step"], sensor) for each in mix)
        assert harvest_j >= 20e-6 * 20 * (1 - 1e-6)
    assert (plan.shares @ plan.sets).max() <= 0.5 + 1e-6
    assert plan.to_dict()["radiated_w"] < 0.95 * before.to_dict()["radiated_w"]


def test_even_with_no_time_the_plan_uses_steps(run, tmp_path):
    config = write(tmp_path / "testbed.toml", case_data("paper-00", transmitter=FOUR))
    printed = run("plan", "--dry-run", "--budget", 1e-6, "-c", config).out
    assert "at phase step" in printed and int(re.search(r"(?m)^(\d+) periods", printed)[1]) <= 10


def simulation(**changes):
    control = {"plan_budget_s": 0.05} | changes.pop("control", {})
    testbed = case("paper-00", transmitter=FOUR, radio={"model": "coherent"}, control=control, **changes)
    return testbed, Simulation(make_policy(testbed), make_world(testbed, "exact", 0), 0, counted_clock())


def test_the_closed_loop_uses_steps_under_both_goals():
    testbed, filling = simulation()
    periods = round_document(filling.round(20))["periods"]
    assert len(periods) <= 7
    for sensor in testbed.sensors:
        assert sum(physics.gain_j(testbed, each["phase_step"], sensor) for each in periods) >= 0.98 * 4e-3
    testbed, sustaining = simulation(control={"goal": "sustain"}, harvester={"consumption_uw": 25})
    kept = sustaining.lifetime(20).to_dict()
    assert not any(sensor["down_s"] for sensor in kept["sensors"])
    assert any(any(period["phase_step"].values()) for period in kept["periods"])
