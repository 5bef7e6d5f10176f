"""The closed loop in virtual time, in rooms that are not the equation."""

import json
from dataclasses import replace

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.bench.calibration import Calibrator, findings, for_calibration, trials
from chargectl.controller.core.reachability import Reachability
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.problem import Deadline, pose
from chargectl.controller.planners.refined import Refined
from chargectl.controller.policy.fill import Fill
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Stored
from chargectl.controller.storage.learned import (
    VERSION,
    learning_checkpoint,
    restore_learned,
    restore_learning_checkpoint,
    save_learned,
)
from chargectl.model import build
from chargectl.model.learning.posterior import Doubt, Learned
from chargectl.sim.world import make_world
from tests.clocks import counted_clock
from tests.testbeds import case, case_data, placed, small


def with_sensors(count, **changes):
    """A part of one of the paper's layouts. benchmarks/learning.py has the figures for whole ones."""
    data = case_data("paper-02", **changes)
    return from_data(data | {"sensors": data["sensors"][:count]})


def simulate(testbed, world, *settings, seed=1, truth=None, policy=None):
    world = make_world(truth or testbed, world, seed, ["noise_mj=0.015", *settings])
    return Simulation(policy or Fill(testbed, seed), world, seed, counted_clock(1 / 300))


@pytest.mark.parametrize("world", ["exact", "survey", "phases", "free"])
def test_every_world_is_filled_about_as_fast_as_eq_2s_best(world):
    simulation = simulate(with_sensors(20), world)
    rounds = [simulation.round(60) for _ in range(2)]
    assert all(result.complete and result.judged_levels.min() >= 0.98 for result in rounds)
    assert len(rounds[1].periods) <= 20


def test_the_wrong_model_alone_leaves_sensors_short():
    testbed = case("paper-02", radio={"model": "coherent"}, control={"planner": "wgp"})
    assert not simulate(testbed, "phases").round(60).complete


@pytest.mark.parametrize(
    "settings",
    [
        "adc_step_mj=0.04",
        "outliers=0.02",
        "lost=0.2 report_every_s=40",
        "unaligned report_every_s=7 late_s=2",
        "consumption_uw=1 leakage_per_hour=0.2",
        "redraw_phases",
        "silent_below=0.05",
        'move={"sensor":"s3","period":4,"position_m":[14,16]}',
    ],
)
def test_every_imperfection_is_survived(settings):
    testbed = with_sensors(5, control={"wake_periods": 10})
    assert simulate(testbed, "phases", *settings.split()).round(150).complete


@pytest.mark.parametrize("planner", ["wgp", "greedy", "balanced", "genetic", "exact", "random"])
def test_every_planner_can_use_the_learned_model(planner):
    assert simulate(from_data(small(control={"planner": planner})), "phases").round(100).complete


def test_it_works_with_no_positions():
    data = small()
    for entry in data["chargers"] + data["sensors"]:
        del entry["position_m"]
    assert simulate(from_data(data), "exact", truth=from_data(small())).round(60).complete


def test_it_leaves_added_powers_soon_after_all_on_has_starved_a_few_sensors():
    """In this room, added powers take the lead in period 13 by passing off interference as noise."""
    data = case_data("paper-12", control={"plan_budget_s": 0.1})
    for entry in data["chargers"] + data["sensors"]:
        del entry["position_m"]
    assert simulate(from_data(data), "phases", seed=13, truth=case("paper-12")).round(40).complete


def test_one_set_that_starves_one_sensor_shows_that_powers_do_not_add(tmp_path):
    testbed = from_data(placed([(5.81, 0.14), (7.85, 5.8)], [(4.35, 1.88), (4.85, 2.87)]))
    gains = [[[-0.00292, 0.00021], [-0.00404, 0.00256]], [[-0.00988, 0.00328], [0.00331, -0.00936]]]
    (tmp_path / "world.json").write_text(json.dumps({"coherent": True, "gains": gains}))
    rounds = [simulate(testbed, "world.json", seed=seed).round(60) for seed in range(3)]
    assert all(each.complete for each in rounds)


def test_a_dead_charger_is_named_with_its_figures_and_planned_around():
    simulation = simulate(from_data(small(harvester={"capacity_mj": 20})), "exact", "dead=c1")
    result = simulation.round(200)
    assert result.complete and list(result.dead) == [0]
    assert "should get about" in result.dead[0]
    assert np.mean([on[0] for on in result.periods[-10:]]) <= 0.2


def test_a_sensor_that_gains_nothing_is_probed_given_up_and_retried_ever_more_seldom(tmp_path):
    testbed = from_data(placed([(0, 0), (5, 0)], [(2, 0), (2, 2)]))
    (tmp_path / "world.json").write_text(json.dumps({"coherent": True, "gains": [[[0.02, 0], [0, 0]]] * 2}))
    simulation = simulate(testbed, "world.json")
    result = simulation.round(200)
    assert list(result.given_up) == [1] and "gained under" in result.given_up[1]
    assert len({on.tobytes() for on in result.periods}) >= 3
    later = [simulation.period().any() for _ in range(600)]
    assert 0 < sum(later[300:]) < sum(later[:300]) < 60


@pytest.mark.parametrize("world", ["exact", "free"])
def test_with_every_charger_dead_it_gives_up(world):
    result = simulate(from_data(small()), world, "dead=c1,c2,c3").round(500)
    assert list(result.given_up.values()) == ["no charger has any effect: check their supply"] * 4
    assert not result.dead
    assert len(result.periods) < 70


def test_it_forgets_when_the_room_changes_and_stays_bounded():
    move = 'move={"sensor":"s1","period":80,"position_m":[3.08,0]}'
    simulation = simulate(from_data(small(control={"planner": "random"})), "exact", move)
    sizes = []
    while simulation.now < 300 * 20:
        simulation.round(30)
        sizes.append(sum(array.nbytes for array in learning_checkpoint(simulation.policy.learning).values()))
    pair = np.array([[True, True, False]])
    truth = simulation.room.model.energy(pair)[0, 0]
    assert truth > 4e-3 and simulation.policy.learning.knowledge.model.forecast(pair)[0][0, 0] > 0.7 * truth
    assert sizes[-1] < 1.2 * sizes[len(sizes) // 2]


def test_what_was_learned_is_restored_and_outlasts_an_edit_of_the_file():
    simulation = simulate(case("paper-02"), "phases")
    simulation.round(60)
    saved, sets = save_learned(simulation.policy.learning), np.random.default_rng(0).random((40, 12)) < 0.7
    data = case_data("paper-02")
    data["sensors"] = [*data["sensors"][::-1], {"id": "new", "position_m": [1, 1], "capacity_mj": 4}]
    data["chargers"].append({"id": "new", "position_m": [99, 99], "eirp_w": 1})
    truth = simulation.room.model.power(sets)
    for testbed, sensors in ((case("paper-02"), slice(None)), (from_data(data), slice(49, None, -1))):
        policy, padded = Fill(testbed), np.pad(sets, ((0, 0), (0, len(testbed.chargers) - 12)))
        before = np.abs(policy.learning.knowledge.model.power(padded)[:, sensors] - truth)
        restore_learned(policy.learning, saved)
        assert np.median(
            np.abs(policy.learning.knowledge.model.power(padded)[:, sensors] - truth)
        ) < 0.5 * np.median(before)


def test_observations_of_a_moved_charger_are_dropped():
    simulation = simulate(from_data(placed([(0, 0)], [(4, 0)])), "exact")
    simulation.round(20)
    moved = Fill(from_data(placed([(1, 0)], [(4, 0)])))
    restore_learned(moved.learning, save_learned(simulation.policy.learning))
    assert simulation.policy.learning.learner.observations and not moved.learning.learner.observations


@pytest.mark.parametrize(
    "world, settings, verdict, fits",
    [
        ("exact", [], "interfere", True),
        ("phases", [], "interfere", False),
        ("free", [], "add", False),
        ("exact", ["redraw_phases"], "unstable", False),
    ],
)
def test_calibration_tells_the_rooms_apart(world, settings, verdict, fits):
    testbed = with_sensors(12)
    sets = trials(testbed)
    calibrator = Calibrator(for_calibration(testbed, sets, None), sets)
    simulation = simulate(calibrator.testbed, world, *settings, policy=calibrator)
    simulation.round(len(sets) + 3)
    found = findings(testbed, calibrator.learning.learner)
    assert not calibrator.left and (found.verdict, found.eq2_error < 0.1) == (verdict, fits)


def test_calibration_gives_no_verdict_before_any_pair():
    testbed = with_sensors(20)
    sets = trials(testbed)[:12]
    calibrator = Calibrator(for_calibration(testbed, sets, None), sets)
    simulate(calibrator.testbed, "phases", policy=calibrator).round(len(sets) + 1)
    found = findings(testbed, calibrator.learning.learner)
    assert found.observations > 40 and (found.verdict, found.sure) == ("undecided", False)


@pytest.mark.parametrize("world, most", [("room", 45), ("room-free", 34)])
def test_a_room_with_walls_is_learned_and_no_charger_is_accused(world, most):
    """The best plans that know these rooms take 19 and 29 periods."""
    result = simulate(case("paper-01"), world, "fair", seed=2).round(most)
    assert result.complete
    assert not result.dead


def test_a_sensor_that_only_a_few_large_sets_reach_is_not_left_on_a_trickle():
    testbed = case("paper-02", control={"plan_budget_s": 0.1})
    world = make_world(testbed, "room", 103, ["noise_mj=0.015", "fair"])
    assert Simulation(Fill(testbed, 103), world, 103, counted_clock(0.004)).round(75).complete


@pytest.mark.parametrize("periods_left, tried", [(30, [False, True]), (2, [True, False])])
def test_a_doubtful_set_is_tried_before_a_slightly_better_sure_one_while_that_can_pay(periods_left, tried):
    testbed = from_data(placed([(0, 0), (6, 0)], [(3, 0)], limits={"max_on": 1}))
    harvesters = build.harvesters(testbed)
    excess_w = np.array([[10e-6, 10e-6], [16e-6, 0]])  # of each charger, in each of two possible rooms
    gains = np.sqrt(harvesters.threshold_w + excess_w)[..., None].astype(complex)
    model = Learned(gains, True, Doubt(0.0, np.zeros(1)), harvesters, 20)
    missing = periods_left * model.alone()[0]
    problem = replace(pose(testbed, model), missing=missing, next_only=True)
    assert Refined().plan(problem, Deadline.after(1, counted_clock(0.01))).runs[0].on.tolist() == tried


@pytest.mark.parametrize("db", [-3, 6])
def test_chargers_may_all_be_weaker_or_stronger_than_the_file_says(db):
    simulation = simulate(from_data(small()), "exact", f"charger_gain_db={db}")
    result = simulation.round(100)
    assert result.complete and not result.dead


def test_a_charger_whose_nearest_sensor_is_in_a_deep_shadow_is_not_called_dead(tmp_path):
    testbed = from_data(placed([(0, 0), (7, 0)], [(3, 0), (6, 3), (9, 1)], harvester={"capacity_mj": 20}))
    gains = build.gains(testbed)
    gains[0, 0] /= 30
    world = {"gains": np.stack([gains.real, gains.imag], axis=2).tolist()}
    (tmp_path / "world.json").write_text(json.dumps(world))
    accused = []
    result = simulate(testbed, "world.json").round(200, lambda core: accused.extend(core.knowledge.dead))
    assert result.complete and not accused


def test_a_sensor_is_not_given_up_while_the_learner_expects_something_of_a_set():
    def given_up_after(expected_j):
        progress, asking = (
            Reachability(1, patience=10, negligible=np.array([1e-6]), period_s=20),
            np.array([True]),
        )
        progress.probes[:] = 9
        period = 0
        while not progress.unreachable[0]:
            period += 1
            progress.note_period(period, asking, np.array([expected_j(period)]), np.array([1e-6]), True)
        return period

    assert given_up_after(lambda period: 0) == 10
    assert 20 < given_up_after(lambda period: 1e-3 * (period <= 20)) < 26
    assert given_up_after(lambda period: 1e-3) == 40


@pytest.mark.parametrize(
    "setting, factor, tolerance",
    [('consumption_change={"period":60,"factor":2}', 2, 0.1), ("burst_every_s=120", 1, 0.5)],
)
def test_an_unknown_drain_is_measured_while_the_gains_are_learned(setting, factor, tolerance):
    testbed, drains_uw = from_data(small(control={"goal": "sustain"})), np.array([3, 4, 5, 8])
    settings = f"consumption_uw={drains_uw.tolist()}", setting
    simulation = simulate(testbed, "phases", *settings, policy=make_policy(testbed, 1))
    spent, draw = [], simulation.room._spent
    simulation.room._spent = lambda seconds: spent.append(draw(seconds)) or spent[-1]
    sets, learner = simulation.lifetime(200).periods[-40:], simulation.policy.learning.learner
    # Some thirty random bursts can add up to a third less than their mean.
    true_uw = np.sum(spent, axis=0) / simulation.now * 1e6 if factor == 1 else factor * drains_uw
    measured = simulation.core.estimates.consumption.measured
    assert measured.mean_w * 1e6 == pytest.approx(true_uw, rel=tolerance)
    assert (np.abs(measured.mean_w - simulation.room.drain_w) < 4 * measured.sd_w).all()
    # A harvest shows only as far as the store ever had room for it.
    room_j = simulation.room.capacity - simulation.room.lowest
    true, learned = (np.minimum(m.energy(sets), room_j) for m in (simulation.room.model, learner.model()))
    assert np.abs(learned - true).sum() < 0.1 * true.sum()


def test_in_a_steady_state_the_model_is_seldom_made_anew():
    testbed = from_data(small(control={"goal": "sustain"}, harvester={"consumption_uw": 5}))
    simulation, models = simulate(testbed, "exact", policy=make_policy(testbed, 1)), []
    simulation.lifetime(400, lambda core: models.append(core.knowledge.model))
    assert len({id(model) for model in models[300:]}) < 5


def test_a_checkpoint_goes_on_exactly_as_the_run_did():
    testbed = from_data(small(harvester={"consumption_uw": 2, "capacity_mj": 20}))
    simulation, twin = simulate(testbed, "room", "outliers=0.05"), Learning(testbed)
    learning, observe = simulation.policy.learning, simulation.policy.learning.observe
    simulation.round(6)
    restore_learning_checkpoint(twin, Stored(learning_checkpoint(learning)), version=VERSION)
    learning.observe = lambda batches: (observe(batches), twin.observe(batches))
    simulation.round(25)
    assert np.array_equal(twin.knowledge.model.gains, learning.knowledge.model.gains)
    assert np.array_equal(twin.learner.spending.sd_w, learning.learner.spending.sd_w)
