"""The paper's range and its claims, and comparisons over many layouts."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.experiments.intervals import mean_of
from chargectl.model import build
from chargectl.sim.channels import WORLDS
from chargectl.sim.world import make_world
from tests.testbeds import case_data, placed, small, write

CUT = {"range_m": 6.78}


def planned(testbeds, planners, **options):
    return chargectl.compare(testbeds, planners, world=None, jobs=1, **options)


def test_under_the_cut_wgp_is_within_a_tenth_of_the_best_and_always_beats_random():
    testbeds = chargectl.layouts(count=10, **CUT)
    wgp, random = planned(testbeds, ["wgp", "random"]).array("periods")
    # The slowest sensor alone, given its best set in every period, bounds every schedule from below.
    models = [build.fixed_model(testbed, "coherent") for testbed in testbeds]
    bounds = [np.ceil(0.004 / model.listing()[1].max(axis=0).min()) for model in models]
    assert wgp.mean() <= 1.1 * np.mean(bounds)
    assert (wgp < random).all()


def test_where_every_field_counts_wgp_is_far_from_the_best():
    wgp, greedy = planned(chargectl.layouts(count=5), ["wgp", "greedy"]).array("periods")
    assert wgp.mean() > 1.3 * greedy.mean()


def test_where_powers_add_wgp_is_as_quick_as_all_on():
    wgp, all_on = planned(chargectl.layouts(count=5), ["wgp", "all-on"], model="additive").array("periods")
    assert wgp.tolist() == all_on.tolist()


@pytest.mark.parametrize("world", [*WORLDS, "world.json"])
def test_the_range_cuts_long_links_in_every_world(world):
    Path("world.json").write_text(json.dumps({"gains": [[[0.1, 0], [0.1, 0]]]}))
    gains = make_world(from_data(placed([(0, 0)], [(6, 0), (7.5, 0)], radio=CUT)), world, 0).gains
    assert (gains != 0).tolist() == [[True, False]]


def test_the_range_never_shortens_the_reach_of_an_exposure_limit():
    limits = {"exposure": [{"id": "desk", "position_m": [9, 0], "limit_w_m2": 0.001}]}
    cut, whole = (from_data(placed([(0, 0)], [(1, 0)], radio=radio, limits=limits)) for radio in (CUT, {}))
    assert build.exposure_loads(cut)[0][2] == build.exposure_loads(whole)[0][2] > 1
    assert not chargectl.plan(cut).complete


def test_the_learner_fills_a_layout_with_cut_links():
    (testbed,) = chargectl.layouts(3, 6, count=1, capacity_mj=1, **CUT)
    assert chargectl.simulate(testbed, "wgp", world="phases").complete


def test_added_chargers_leave_the_sensors_and_the_other_chargers_where_they_were():
    (few,), (many,) = (chargectl.layouts(count, count=1, first_chargers=4) for count in (6, 9))
    assert few.sensors == many.sensors
    assert few.chargers == many.chargers[:6]


@pytest.mark.parametrize(
    "wrong", [{"chargers": 0}, {"sensors": 2.5}, {"count": "3"}, {"side_m": -1}, {"side_m": 0.2}]
)
def test_a_wrong_argument_of_layouts_is_named(wrong):
    with pytest.raises(chargectl.InputError, match=next(iter(wrong))):
        chargectl.layouts(**{"chargers": 1} | wrong)


def test_a_list_is_paired_by_layout_and_its_repeats_do_not_narrow_the_interval():
    testbeds = chargectl.layouts(3, 6, count=4, side_m=10)
    wgp, greedy = ([len(chargectl.plan(each, name)) for each in testbeds] for name in ("wgp", "greedy"))
    table = planned(testbeds, ["wgp", "greedy"], repeats=2)
    (paired,) = table.differences
    assert [run["layout"] for run in table][:4] == [0, 0, 1, 1]
    assert (paired["mean_periods"], paired["ci95_periods"]) == mean_of(np.subtract(greedy, wgp).tolist())


def test_a_world_with_nothing_random_gives_no_interval_and_says_why():
    table = chargectl.compare(from_data(small()), ["wgp", "greedy"], repeats=3, model="coherent", jobs=1)
    assert table.differences[0]["ci95_periods"] is None
    assert "+-" not in str(table)
    assert "Nothing is random in this world" in str(table)


@pytest.mark.parametrize(
    ("command", "count", "said"),
    [
        ("plan --dry-run --planner wgp", "37 periods", "as in the paper"),
        ("sim compare --world none", "37.0", "as in the paper"),
        ("sim compare --model coherent", "36.0", "closed loop, until each sensor has reported 99%"),
        ("sim run --planner wgp --model coherent", " 36 ", "closed loop"),
    ],
)
def test_each_output_says_how_it_counts(run, command, count, said):
    write(Path("testbed.toml"), case_data("paper-06"))
    more = "--planners wgp --repeats 1 --jobs 1" * ("compare" in command)
    text = run(*command.split(), *more.split()).out
    assert count in text
    assert said in text


def test_the_papers_figure_has_both_readings_and_paired_differences(run):
    options = "--paper --vary chargers --values 4,8 --planners wgp,random --layouts 2 --jobs 1 --csv a.csv"
    assert run("sim", "sweep", *options.split(), "--plot", "a.svg").code == 0
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [row["range_m"] for row in rows] == ["6.78"] * 4 + [""] * 4
    wgp, random = rows[:2]
    assert float(random["mean_difference"]) == float(random["mean_periods"]) - float(wgp["mean_periods"])
    assert Path("a.svg").read_text().count('id="axes_') == 2
