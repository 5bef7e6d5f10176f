import numpy as np
import pytest

from chargectl.config.checks import cautions
from chargectl.config.load import from_data
from chargectl.model import build
from chargectl.model.arrays import all_sets
from chargectl.model.exposure import public_level
from chargectl.model.harvest import dbm_to_watts
from tests.physics import power_w
from tests.testbeds import placed, small


def everything(testbed):
    return np.ones((1, len(testbed.chargers)), bool)


@pytest.mark.parametrize(
    "chargers, sensor, coherent_uw, additive_uw, energy_mj",
    [
        ([(0, 0)], (3, 0), 306.4966, 306.4966, 1.232483),
        ([(0, 0), (6, 0)], (3, 0), 1225.9863, 612.9932, 5.829932),
        ([(0, 0), (6.165, 0)], (3, 0), 0.8330, 581.8692, 0),
        ([(0, 0), (5, 1), (2, 7)], (2.5, 2), 174.1924, 758.8438, 0.570962),
    ],
)
def test_the_worked_values(chargers, sensor, coherent_uw, additive_uw, energy_mj):
    testbed = from_data(placed(chargers, [sensor]))
    coherent, additive = (build.fixed_model(testbed, name) for name in ("coherent", "additive"))
    assert coherent.power(everything(testbed)) * 1e6 == pytest.approx(coherent_uw, abs=1e-4)
    assert additive.power(everything(testbed)) * 1e6 == pytest.approx(additive_uw, abs=1e-4)
    assert coherent.energy(everything(testbed)) * 1e3 == pytest.approx(energy_mj, abs=1e-6)


def test_it_agrees_with_the_papers_double_sum_in_3d_with_powers_and_phases():
    rng = np.random.default_rng(0)
    data = placed(rng.uniform(0, 9, (5, 3)).tolist(), rng.uniform(0, 9, (6, 3)).tolist())
    for charger in data["chargers"]:
        charger.update(eirp_w=rng.uniform(1, 5), phase_deg=rng.uniform(0, 360))
    testbed, sets = from_data(data), all_sets(5)
    expected = [
        [power_w(testbed, np.array(testbed.charger_ids)[on], s) for s in testbed.sensors] for on in sets
    ]
    assert build.fixed_model(testbed, "coherent").power(sets) == pytest.approx(np.array(expected), rel=1e-9)


@pytest.mark.parametrize("name", ["coherent", "additive"])
def test_the_shortcuts_agree_with_plain_evaluation(name):
    model, on = build.fixed_model(from_data(small()), name), np.array([True, False, True])
    assert model.flips(on, np.arange(3)) == pytest.approx(model.energy(on ^ np.eye(3, dtype=bool)))
    assert (model.listing()[1] <= model.ceiling() * (1 + 1e-12)).all()


def test_a_reflection_factor_raises_the_density_at_a_point():
    def permitted(metres):
        point = {"id": "desk", "position_m": [metres, 0], "reflection": 2.56, "limit_w_m2": 4.575}
        testbed = from_data(
            placed([(0, 0)], [(3, 0)], transmitter={"eirp_w": 3}, limits={"exposure": [point]})
        )
        return build.set_limits(testbed).permits(everything(testbed)[0])

    assert not permitted(0.36) and permitted(0.37)  # 1.6 times the 0.228 m of free space


def test_the_papers_range_is_6_78_m():
    testbed = from_data(placed([(0, 0)], [(6.77, 0), (6.79, 0)]))
    assert (build.fixed_model(testbed, "coherent").alone()[0] > 0).tolist() == [True, False]


def test_the_tx91501_has_3_w_on_its_axis_and_half_at_30_degrees():
    spots = [(np.cos(angle).item(), np.sin(angle).item()) for angle in np.radians([90, 120, 270])]
    data = placed([(0, 0)], spots, harvester={"gain_dbi": 6})
    data |= {"radio": {"frequency_mhz": 915}, "transmitter": {"preset": "tx91501", "heading_deg": 90}}
    dbm = 10 * np.log10(np.abs(build.gains(from_data(data))[0]) ** 2 * 1e3)
    assert dbm == pytest.approx([9.1, 6.1, -10.9], abs=0.06)


def test_the_p2110b_has_its_curve_and_its_voltages():
    testbed = from_data(small() | {"harvester": {"preset": "p2110b", "capacitance_f": 0.05}})
    power = dbm_to_watts(np.array([-15.0, -10, 0, 10]))
    assert build.harvesters(testbed).output_w(power) / power == pytest.approx([0, 0.35, 0.59, 0.48])
    assert testbed.sensors[0].capacity_j == pytest.approx(0.039, abs=1e-4)


@pytest.mark.parametrize("level, w_m2, metres", [("fcc", 6.10, 0.198), ("icnirp", 4.575, 0.228)])
def test_exposure_is_the_worst_case_sum_of_fields(level, w_m2, metres):
    assert public_level(level, 299.792458 / 915) == pytest.approx(w_m2)
    for count, factor, allowed in ((1, 1.01, True), (1, 0.99, False), (2, 1.99, False), (2, 2.01, True)):
        point = {"id": "desk", "position_m": [factor * metres, 0], "level": level, "reflection": 1}
        data = placed([(0, 0)] * count, [(3, 0)], transmitter={"eirp_w": 3}, limits={"exposure": [point]})
        testbed = from_data(data | {"radio": {"frequency_mhz": 915}})
        assert build.set_limits(testbed).permits(everything(testbed)[0]) == allowed


def density_at_the_desk(desk, charger_height, **transmitter):
    limits = {"exposure": [{"id": "desk", "position_m": desk}]}
    data = placed([(0, 0, charger_height)], [(3, 0, 1)], limits=limits, transmitter=transmitter)
    ((_, level, load),) = build.exposure_loads(from_data(data))
    return level * load.sum() ** 2


@pytest.mark.parametrize("charger_height, worst_height", [(1.234, 1.234), (0, 0), (2.5, 2)])
def test_an_exposure_point_with_no_height_is_a_person_up_to_two_metres_tall(charger_height, worst_height):
    expected = density_at_the_desk([0.1, 0.1, worst_height], charger_height)
    assert density_at_the_desk([0.1, 0.1], charger_height) == pytest.approx(expected)


def test_the_worst_height_of_a_person_follows_a_tilted_beam():
    beam = {"beam_deg": 30, "heading_deg": 0, "tilt_deg": -45}
    worst = max(density_at_the_desk([1, 0, height], 2, **beam) for height in np.linspace(0, 2, 41).tolist())
    assert density_at_the_desk([1, 0], 2, **beam) == pytest.approx(worst, rel=0.01)


@pytest.mark.parametrize("sensor, warned", [((3, 0), True), ((3, 0, 0), False)])
def test_a_position_with_no_height_among_others_that_have_one_is_warned_of(sensor, warned):
    told = list(cautions(from_data(placed([(0, 0, 1)], [sensor]))))
    assert any('sensor "s1" has none' in caution for caution in told) == warned
