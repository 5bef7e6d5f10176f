from dataclasses import replace
from itertools import combinations_with_replacement, count

import numpy as np
import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.planners.problem import NEVER, Deadline, Problem
from chargectl.controller.planners.registry import PLANNERS, make_planner
from chargectl.model import build
from chargectl.model.radio import Table
from chargectl.sim.layouts import random_testbed
from tests.clocks import counted_clock
from tests.physics import fills, gain_j
from tests.testbeds import REFERENCE, case, case_data, no_limits, placed


def ticking(looks=2000):
    """A clock on which one second is that many looks at it, so that no test depends on the machine."""
    return counted_clock(1 / looks)


def plan(testbed, planner, looks=2000, **options):
    control = testbed.control.model_copy(update={"planner": planner})
    return plan_fill(
        testbed.model_copy(update={"control": control}),
        np.zeros(len(testbed.sensors)),
        clock=ticking(looks),
        **options,
    )


def named(result):
    ids = np.array(result.testbed.charger_ids)
    return [(ids[run.on].tolist(), run.periods) for run in result.schedule.runs]


def problem_of(model, capacity):
    full, nothing = np.full(model.sensors, float(capacity)), np.zeros(model.chargers, bool)
    return Problem(model, full, full, np.ones(model.chargers), no_limits(model.chargers), nothing)


def solve(name, problem):
    return make_planner(name, problem.model).plan(problem, Deadline.after(1, ticking()))


def test_wgp_on_the_papers_table_1():
    rows = {"1": (3, 0, 0), "2": (2, 3, 2), "3": (0, 3, 3), "4": (0, 0, 2), "23": (2, 0, 1), "34": (0, 3, 5)}
    rows |= {"12": (4, 3, 2), "24": (4, 3, 0), "234": (2, 0, 2)}
    model = Table(
        np.array([[c in row for c in "1234"] for row in rows]), np.array(list(rows.values()), float)
    )
    sets = np.array(list(solve("wgp", problem_of(model, 10))))
    assert sets.astype(int).tolist() == [[1, 1, 0, 0]] * 3 + [[0, 0, 1, 1]]
    assert np.minimum(model.energy(sets).cumsum(axis=0), 10).tolist() == [
        [4, 3, 2],
        [8, 6, 4],
        [10, 9, 6],
        [10, 10, 10],
    ]


@pytest.mark.parametrize("name", REFERENCE)
def test_wgp_matches_the_reference(name):
    result = plan(case(name), "wgp")
    assert len(result.schedule) == int(REFERENCE[name]["wgp"]) and not result.unfilled
    assert named(result)[0][0] == REFERENCE[name]["wgp_first_set"].split()


@pytest.mark.parametrize("name", ["paper-00", "paper-07", "paper-13", "wide-01"])
def test_greedy_and_refined_match_the_reference(name):
    row, refined = REFERENCE[name], plan(case(name), "refined", 6000).schedule
    assert len(plan(case(name), "greedy").schedule) == int(row["greedy"])
    assert int(row["lp_bound"]) <= refined.lower_bound <= len(refined) <= int(row["best_known"])
    assert refined.wgp_periods == int(row["wgp"])


@pytest.mark.parametrize(
    "planner, periods", [("greedy", 12), ("balanced", 10), ("genetic", 8), ("exact", 8), ("refined", 8)]
)
def test_guos_example(planner, periods):
    energies = np.array([(4, 0, 0, 0.5), (0, 4, 0, 0.3), (0, 0, 4, 0.2), (1, 1, 1, 1)])
    assert len(solve(planner, problem_of(Table(np.eye(4, dtype=bool), energies), 8))) == periods


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_equals_brute_force_and_no_bound_is_above_it(seed):
    testbed = random_testbed(seed, 3, 5, 1.5, side_m=9)
    sets = [[c for n, c in enumerate(testbed.charger_ids) if bits >> n & 1] for bits in range(1, 8)]
    gains = [np.array([gain_j(testbed, on, sensor) for sensor in testbed.sensors]) for on in sets]
    best = next(
        n
        for n in count(1)
        if any(sum(picks).min() >= 1.5e-3 for picks in combinations_with_replacement(gains, n))
    )
    for planner in ("exact", "refined"):
        schedule = plan(testbed, planner, 500).schedule
        assert schedule.lower_bound <= len(schedule) == best


@pytest.mark.parametrize("planner", PLANNERS.built_in)
@pytest.mark.parametrize("limits", [{}, {"max_on": 3}])
def test_every_schedule_fills_what_it_claims_by_a_separate_eq_2_within_the_limits(planner, limits):
    testbed = case("paper-04", limits=limits, control={"plan_budget_s": 0.3})
    result = plan(testbed, planner, 300)
    assert fills(testbed, named(result)) == set(testbed.sensor_ids) - {
        testbed.sensor_ids[s] for s in result.unfilled
    }
    assert not result.unfilled or planner in ("all-on", "thermostat")
    assert max(len(on) for on, _ in named(result)) <= limits.get("max_on", 12)


@pytest.mark.parametrize("name, capacity_mj", [("large-24x100", 4), ("paper-03", 781), ("large-24x100", 781)])
def test_refined_beats_wgp_on_many_chargers_and_on_long_schedules(name, capacity_mj):
    data = case_data(name)
    testbed = from_data(
        data | {"sensors": [sensor | {"capacity_mj": capacity_mj} for sensor in data["sensors"]]}
    )
    result = plan(testbed, "refined", 1000)
    assert fills(testbed, named(result)) == set(testbed.sensor_ids)
    assert result.schedule.lower_bound <= len(result.schedule) < 0.8 * len(plan(testbed, "wgp").schedule)


@pytest.mark.parametrize("bystanders", [0, 30])
def test_refined_fills_a_sensor_that_only_several_chargers_reach(bystanders):
    testbed = from_data(
        placed([(-8, 0), (8, 0), *((900, n) for n in range(bystanders))], [(0, 0), (5000, 0)])
    )
    assert list(plan(testbed, "refined", 200).unfilled) == [1]
    assert "together do" in plan(testbed, "wgp").unfilled[0]


def test_among_equals_refined_radiates_least_and_switches_seldom():
    sets = np.array([[1, 0, 0, 0], [1, 1, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]], bool)
    model = Table(sets, np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0]]))
    order = [run.on.astype(int).tolist() for run in solve("refined", problem_of(model, 2)).runs]
    assert order in ([[1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0]], [[0, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])


def test_following_refined_period_by_period_loses_nothing():
    problem = problem_of(build.fixed_model(case("paper-05"), "coherent"), 4e-3)
    planner = make_planner("refined", problem.model)
    schedule = planner.plan(problem, Deadline.after(1, ticking()))
    while left := len(schedule):
        on = schedule.runs[0].on
        problem = replace(
            problem, missing=np.maximum(problem.missing - problem.model.energy(on[None])[0], 0), on=on
        )
        schedule = planner.plan(problem, Deadline.after(0, NEVER.clock))
        assert len(schedule) < left
    assert not len(problem.asking)


@pytest.mark.parametrize("planner", ["greedy", "balanced", "genetic", "exact"])
def test_planners_that_list_all_sets_refuse_many_chargers(planner):
    with pytest.raises(InputError, match="Use --planner refined"):
        plan(case("large-48x200"), planner)


def test_a_plan_keeps_the_longest_on_time_and_the_dwell():
    result = plan(case("paper-02", limits={"max_on_s": 60, "min_dwell_s": 40}), "refined", 300)
    assert not result.unfilled
    for column in np.array(list(result.schedule)).T:
        pattern = "".join("#" if on else "." for on in column)
        assert "####" not in pattern and "#.#" not in pattern


def test_a_plan_has_a_limit_on_its_length():
    for planner in ("wgp", "refined", "random"):
        result = plan(case("paper-00"), planner, 200, max_periods=5)
        assert len(result.schedule) <= 5 and result.unfilled and (result.schedule.lower_bound or 0) <= 5
