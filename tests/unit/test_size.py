"""Testbeds with too many links to flip one charger at a time. benchmarks/size.py has the times."""

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.planners.search import climbing
from chargectl.controller.planners.search.reach import best_set
from chargectl.model import build, radio
from chargectl.model.limits import SetLimits
from tests.physics import fills
from tests.testbeds import REFERENCE, case, case_data, no_limits, write
from tests.unit.test_planners import named, plan

CASE = "large-48x200"


@pytest.fixture
def large(monkeypatch):
    """Small testbeds are planned as large ones are."""
    monkeypatch.setattr(climbing, "_LARGE", 0)


def with_capacity(capacity_mj, **changes):
    data = case_data(CASE, **changes)
    far = {"id": "far", "position_m": [9000, 0]}
    return from_data(data | {"sensors": [s | {"capacity_mj": capacity_mj} for s in (*data["sensors"], far)]})


@pytest.mark.parametrize(
    "capacity_mj, changes",
    [
        (4, {}),
        (781, {}),
        (4, {"limits": {"max_on": 5}}),
        (4, {"limits": {"max_on": 20}}),
        (4, {"harvester": {"curve": "p2110b"}}),
    ],
)
@pytest.mark.parametrize("looks", [1, 150])
def test_a_large_plan_fills_all_that_it_can_within_the_limits_however_late(
    large, capacity_mj, changes, looks
):
    testbed = with_capacity(capacity_mj, **changes)
    result = plan(testbed, "refined", looks)
    assert list(result.unfilled) == [200]
    assert max(len(on) for on, _ in named(result)) <= changes.get("limits", {}).get("max_on", 48)
    assert result.schedule.lower_bound <= len(result.schedule)
    if "harvester" not in changes:  # the separate Eq. 2 knows no curves
        assert fills(testbed, named(result)) == set(testbed.sensor_ids) - {"far"}


def test_a_large_plan_is_far_shorter_than_wgps(large):
    assert len(plan(case(CASE), "refined", 1000).schedule) <= 0.55 * int(REFERENCE[CASE]["wgp"])


def test_wgp_on_a_large_testbed_is_exact_with_time_and_says_so_without(large):
    whole, cut = plan(case(CASE), "wgp", 10**6).schedule, plan(case(CASE), "wgp", 40)
    assert (len(whole), whole.wgp_in_budget, whole.notes) == (int(REFERENCE[CASE]["wgp"]), True, [])
    assert cut.schedule.wgp_in_budget is False and "raise --budget" in cut.schedule.notes[0]
    assert fills(cut.testbed, named(cut)) == set(cut.testbed.sensor_ids)


@pytest.mark.parametrize("planner", ["refined", "wgp"])
def test_a_plan_says_that_wgp_could_not_finish(large, run, tmp_path, planner):
    write(tmp_path / "testbed.toml", case_data(CASE))
    command = "plan", "--dry-run", "--planner", planner, "--budget", 1e-6
    assert "WGP could not finish" in run(*command).out
    document = run(*command, "--json").json
    assert document["complete"] and document["wgp_in_budget"] is False and document["wgp_periods"] is None


@pytest.mark.parametrize("model", ["coherent", "learned"])
def test_a_large_simulation_fills_and_tells_its_progress_to_a_pipe(large, run, tmp_path, model):
    write(tmp_path / "testbed.toml", case_data("large-24x100"))
    result = run("sim", "run", "--model", model, "--budget", 0.02, "--json")
    assert result.json["rounds"][0]["complete"] and "Simulating: " in result.err


def test_the_strongest_of_many_chargers_is_found_without_trying_every_half_plane(monkeypatch):
    model = build.fixed_model(case("large-200x1000"), "coherent")

    def strongest():
        return [best_set(model, no_limits(200), sensor)[1] for sensor in range(0, 1000, 25)]

    expected = strongest()
    monkeypatch.setattr(radio, "_MANY_CHARGERS", 0)
    assert strongest() == pytest.approx(expected)


def test_trimming_in_bulk_gives_what_trimming_one_by_one_does():
    rng = np.random.default_rng(0)
    for _ in range(50):
        load = rng.random((3, 30)) * (rng.random((3, 30)) < 0.5)
        limits = SetLimits(("a", "b", "c"), load, rng.random(3) * 4, rng.random(30) < 0.9)
        scores = rng.normal(size=30)
        assert np.array_equal(climbing.leading(scores, limits), limits.trim(scores > 0, scores))
