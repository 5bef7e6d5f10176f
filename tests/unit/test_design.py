"""Designing a bench: the outline, sensors' antennas, placing, the rehearsal and the forecast."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.design_checks import design_warnings
from chargectl.config.load import from_data
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.forecast import forecast
from chargectl.controller.experiments.placement import place
from chargectl.controller.experiments.plots.floor import coverage_map
from chargectl.controller.experiments.plots.sustain import mix_coverage
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.wgp import Wgp
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.web.layout import layout
from chargectl.model import build
from chargectl.model.outline import Outline
from chargectl.sim.world import make_world
from tests.testbeds import CASES, case, merged, placed, small, write

BOX = [[0, 0], [6, 0], [6, 5], [0, 5]]
ELL = [[0, 0], [6, 0], [6, 2], [3, 2], [3, 5], [0, 5]]
pytestmark = pytest.mark.filterwarnings("ignore::chargectl.config.text.InputWarning")


@pytest.fixture(autouse=True)
def quick_search(monkeypatch):
    monkeypatch.setattr(place, "_MOVES_FOR_EACH_CHARGER", 40)


def corners(**changes):
    """Four TX91501s in the corners of a room, aimed at its middle, and five P2110Bs."""
    spots = [(2, 1, 1), (2.5, 2, 1), (1, 2.2, 1), (3, 0.9, 1), (1.5, 3, 1)]
    data = placed([(0.3, 0.3, 1.2), (5.7, 0.3, 1.2), (5.7, 4.7, 1.2), (0.3, 4.7, 1.2)], spots)
    for charger, heading in zip(data["chargers"], (40, 140, 220, 320), strict=True):
        charger["heading_deg"] = heading
    data["transmitter"] = {"preset": "tx91501"}
    data["harvester"] = {"preset": "p2110b", "capacitance_f": 1, "consumption_uw": 50, "gain_dbi": 2}
    return merged(data | {"room": {"outline_m": BOX}}, {"control": {"goal": "sustain"}} | changes)


@pytest.fixture
def placing(run):
    def placing(data, *options):
        write(Path("testbed.toml"), data)
        result = run("place", "--out", "placed.toml", "--force", "--json", *options)
        assert result.code == 0, result.err + result.out
        return result.json, chargectl.load("placed.toml")

    return placing


def test_an_outline_knows_its_inside():
    points = np.array([[1, 1], [5, 1.5], [4, 3], [-1, 2], [1, 2]])
    assert Outline(ELL).clearance(points).tolist() == [1, 0.5, -1, -1, 1]


@pytest.mark.parametrize(
    "corners_m", [[[0, 0], [6, 5], [6, 0], [0, 4]], [[0, 0], [1, 1]], [[0, 0], [1, "a"], [2, 0]]]
)
def test_an_outline_that_is_no_room_is_refused(corners_m):
    with pytest.raises(chargectl.InputError, match="outline_m"):
        from_data(small(room={"outline_m": corners_m}))


@pytest.mark.parametrize(("heading", "loss_db"), [(180, 0), (150, 3), (0, 20)])
def test_a_sensors_antenna_has_a_direction(heading, loss_db):
    plain = placed([(0, 0)], [(2, 0)])
    aimed = merged(plain, {"harvester": {"beam_deg": 60, "heading_deg": heading}})
    ratio = abs(build.gains(from_data(plain)) / build.gains(from_data(aimed)))
    assert 20 * np.log10(ratio) == pytest.approx(loss_db, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"harvester": {"gain_dbi": 6}}, "no beam"),
        ({"harvester": {"capacitance_f": 50}}, "50 F"),
        ({"room": {"outline_m": ELL}}, 'charger "c3" stands outside'),
        ({"chargers": [{"id": "c", "position_m": [5, 4, 1], "heading_deg": 45}]}, "points at no sensor"),
    ],
)
def test_an_unlikely_design_draws_a_warning(changes, told):
    (warning,) = design_warnings(from_data(corners(**changes)))
    assert told in warning


def test_placing_lowers_the_load_and_keeps_to_the_walls(placing):
    told, testbed = placing(corners(), "--plot", "room.png")
    assert told["after"]["load"] < 0.4 * told["before"]["load"]
    assert chargectl.plan(testbed, model="additive").outlook.load == pytest.approx(told["after"]["load"])
    positions = build.positions(testbed.chargers)
    assert testbed.outline.clearance(positions) == pytest.approx([0.3] * 4)
    assert positions[:, 2].tolist() == [1.2] * 4


def test_placing_keeps_an_exposure_point_within_its_limit(placing):
    limits = {"exposure": [{"id": "desk", "position_m": [1.2, 1.5], "limit_w_m2": 0.3}]}
    assert not build.exposure_is_met(
        from_data(merged(placing(corners())[1].model_dump(exclude_unset=True), {"limits": limits}))
    )
    assert placing(corners(limits=limits))[0]["exposure"][0]["margin_db"] > 0


def test_under_fill_it_shortens_the_round(placing):
    told, _ = placing(corners(control={"goal": "fill"}))
    assert told["after"]["periods"] < 0.5 * told["before"]["periods"]


def test_aiming_moves_nothing(placing):
    told, testbed = placing(corners(), "--aim-only")
    assert [c.position_m for c in testbed.chargers] == [c["position_m"] for c in corners()["chargers"]]
    assert told["after"]["load"] < told["before"]["load"]


def test_chargers_on_the_ceiling_are_tilted_down_and_share_no_spot(placing):
    Path("spots.csv").write_text("x,y,z\n2,2,2.6\n1,2,2.6\n5,5,2.6\n")
    _, testbed = placing(corners(), "--spots", "spots.csv", "--count", 2)
    assert sorted(c.position_m for c in testbed.chargers) == [[1, 2, 2.6], [2, 2, 2.6]]
    assert max(c.tilt_deg for c in testbed.chargers) < 0


def test_spots_with_no_header_are_refused_with_the_setting_that_reads_them(run):
    Path("spots.csv").write_text("2,2,2.6\n1,2,2.6\n")
    write(Path("testbed.toml"), corners())
    assert 'spots.csv": columns = ["x", "y", "z"]' in run("place", "--spots", "spots.csv", "--count", 1).err


def test_the_fewest_are_safe_and_one_fewer_is_not(placing):
    _, testbed = placing(corners(chargers=[], room={"outline_m": ELL}), "--fewest")
    assert not place.unsafe_sensors(testbed)
    assert place.unsafe_sensors(placing(corners(), "--count", len(testbed.chargers) - 1)[1])


@pytest.mark.parametrize("in_a_table", [False, True])
def test_the_rest_of_the_file_is_kept_even_in_another_folder(run, in_a_table):
    Path("s.csv").write_text("id,x,y\na,1,1\nb,2,3\n")
    Path("c.csv").write_text("id,board,channel\nleft,rack,2\n")
    chargers = (
        '[charger_table]\nfile = "c.csv"'
        if in_a_table
        else '[[Chargers]]\nid = "left"\nboard = "rack"\nchannel = 2'
    )
    Path("testbed.toml").write_text(
        '# my bench\n[transmitter]\npreset = "tx91501"  # borrowed\n'
        f"[harvester]\ncapacity_mj = 4\n{chargers}\n"
        '[sensor_table]\nfile = "s.csv"\n[[boards]]\nid = "rack"\ndriver = "sim"\n'
    )
    Path("new").mkdir()
    assert run("place", "--count", 2, "--out", "new/placed.toml").code == 0
    text, testbed = Path("new/placed.toml").read_text(), chargectl.load("new/placed.toml")
    assert ["# my bench" in text, "# borrowed" in text, "sensor_table" in tomllib.loads(text)] == [True] * 3
    assert [(c.id, c.channel) for c in testbed.chargers] == [("left", 2), ("c2", None)]
    assert "exists already" in run("place", "--out", "new/placed.toml").err


def test_init_places_beams_for_the_powercast_example(run):
    shutil.copy(CASES / "design/motes.csv", ".")
    assert run("init", "--sensors", "motes.csv", "--example", "powercast", "--room", "6x5").code == 0
    assert not place.unsafe_sensors(chargectl.load())


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("dwell", {}, "min_dwell_s"),
        ("smallcap", {}, "store"),
        ("smallcap", {"limits": {"max_on": 4}, "harvester": {"capacitance_f": 0.002}}, "store"),
        ("smallcap", {"control": {"period_s": 2}}, None),
        ("dwell", {"limits": {"min_dwell_s": 20}}, None),
    ],
)
def test_sustainable_allows_for_rests_and_small_stores(name, changes, cause):
    plan = chargectl.plan(chargectl.load(CASES / f"design/{name}.toml", changes), model="additive").to_dict()
    assert (plan["sustainable"], (plan["obstacle"] or {}).get("cause")) == (not cause, cause)
    assert (plan["forecast"]["chance_sustainable"] == 0) == bool(cause)


def test_a_rest_that_outlasts_a_store_is_named():
    data = placed([(0, 0)], [(1, 0)], harvester={"consumption_uw": 120}, control={"goal": "sustain"})
    data["sensors"][0]["capacity_mj"], data["limits"] = 6, {"max_on_s": 600, "min_dwell_s": 60}
    assert "min_dwell_s" in str(chargectl.plan(from_data(data)))
    assert not chargectl.plan(from_data(data)).complete


def test_the_forecast_leads_and_expects_more_than_the_least():
    plan = chargectl.plan(from_data(corners()))
    assert plan.lines()[0].startswith("Forecast:")
    assert plan.forecast.load_range[1] > 2 * plan.outlook.load
    assert plan.forecast.radiated_w_range[1] > 2 * plan.radiated_w


def test_a_learned_room_narrows_the_forecast_round_the_truth(monkeypatch):
    monkeypatch.setattr("chargectl.controller.experiments.forecast._MOST_ROOMS", 80)
    testbed = from_data(corners(harvester={"capacitance_f": 0.1}))
    simulation = Simulation(make_policy(testbed, 0), make_world(testbed, "exact", 0, ["coherent=false"]), 0)
    simulation.lifetime(80)
    truth = chargectl.plan(testbed, model="additive")
    low, high = forecast(testbed, simulation.policy.learning.knowledge, truth.problem, 1, 1).load_range
    assert low < truth.outlook.load < high < 1.6 * low


def test_a_plan_can_suppose_a_weaker_room(run):
    write(
        Path("testbed.toml"), small(harvester={"consumption_uw": 10, "threshold_uw": 0, "capacity_mj": 1e3})
    )
    plain, weak = (
        run("plan", "--dry-run", "--goal", "sustain", "--json", *more).json
        for more in ([], ["--with", "charger_gain_db=-7"])
    )
    assert weak["load"] == pytest.approx(plain["load"] * 10**0.7)
    assert "needs --dry-run" in run("plan", "--with", "charger_gain_db=-7").err


@pytest.mark.parametrize(
    ("changes", "fringes"),
    [
        ({"radio": {"model": "coherent"}}, True),
        ({}, False),
        ({"transmitter": {"preset": None}, "radio": {"model": "coherent"}}, True),
    ],
)
def test_fringes_are_drawn_only_for_chargers_that_are_known_to_interfere(changes, fringes):
    testbed = from_data(merged(corners(transmitter={"eirp_w": 3}), changes))
    coverage = mix_coverage(plan := chargectl.plan(testbed), plan.outlook)
    how = coverage_map(testbed, Knowledge.fixed(testbed, "coherent"), coverage)[1]
    assert (how == "with interference") == fringes


def test_the_dashboard_is_told_the_area_over_the_exposure_limit():
    strips = np.array(layout(from_data(placed([(0, 0)], [(2, 0)])))["over_exposure_limit"])
    assert strips[:, 2] @ strips[:, 3] == pytest.approx(
        2.56 * 4 / 4 / 4.54, rel=0.1
    )  # π r² = EIRP / (4 level)


@pytest.mark.parametrize(("world", "known"), [("exact", True), ("free", False)])
def test_a_few_periods_show_whether_the_chargers_interfere(world, known):
    testbed = case("paper-00")
    simulation = Simulation(make_policy(testbed, 0, lambda *_: Wgp()), make_world(testbed, world, 0), 0)
    assert not simulation.core.knowledge.known_to_interfere(testbed)
    simulation.round(4)
    assert simulation.core.knowledge.known_to_interfere(testbed) == known


def test_a_sensor_beyond_reach_of_the_walls_ends_the_search_for_the_fewest(run):
    hall = {"outline_m": [[0, 0], [30, 0], [30, 30], [0, 30]]}
    sensors = [{"id": "far", "position_m": [15, 15]}, {"id": "near", "position_m": [1, 1]}]
    write(Path("testbed.toml"), corners(room=hall, sensors=sensors))
    result = run("place", "--fewest")
    assert (result.code, "gives far" in result.out) == (3, True)


def test_a_dwell_that_a_store_only_just_outlasts_has_a_low_chance():
    plan = chargectl.plan(chargectl.load(CASES / "design/dwell.toml", {"limits": {"min_dwell_s": 150}}))
    assert plan.forecast.chance_sustainable < 0.5


def test_a_max_on_s_below_a_period_is_named():
    assert "max_on_s is shorter than a period" in str(
        chargectl.plan(from_data(corners(limits={"max_on_s": 5})))
    )


@pytest.mark.parametrize("count", [1, 3])
def test_a_comment_stays_above_its_section(run, count):
    chargers = "".join(f'[[chargers]]\nid = "{name}"\neirp_w = 3\n\n' for name in "ab")
    rest = '# mind these\n[[sensors]]\nid = "s"\nposition_m = [1, 1]\ncapacity_mj = 4\n'
    Path("testbed.toml").write_text(chargers + rest, newline="\r\n")
    assert run("place", "--count", count, "--out", "new.toml").code == 0
    assert Path("new.toml").read_bytes().endswith(rest.replace("\n", "\r\n").encode())
