"""The pretend rooms are what the docs say."""

from types import SimpleNamespace

import numpy as np
import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.model import build
from chargectl.sim.bench import Bench
from chargectl.sim.room import Room
from chargectl.sim.world import make_world
from tests.testbeds import case, placed, small


def room(testbed, world, *settings, seed=1):
    return Room(testbed, make_world(testbed, world, seed, list(settings)), np.random.default_rng(0), 0.0)


def test_a_room_scatters_a_third_of_the_power_and_shadows_each_link():
    testbed = case("large-48x200")
    coherent, adding = (make_world(testbed, name, 1) for name in ("room", "room-free"))
    assert coherent.coherent and not adding.coherent and np.array_equal(coherent.gains, adding.gains)
    ratio, spread = coherent.gains / build.gains(testbed), 4 * np.log(10) / 20
    assert np.mean(np.abs(ratio) ** 2) == pytest.approx(np.exp(2 * spread**2), rel=0.05)
    direct = ratio.mean(axis=1)
    assert np.abs(direct).mean() == pytest.approx(np.sqrt(2 / 3) * np.exp(spread**2 / 2), rel=0.03)
    assert abs(direct.mean()) < 0.3


def test_a_fair_room_serves_every_sensor_or_is_refused():
    plain, fair = (room(case("paper-01"), "room", *more).model.listing()[1] for more in ([], ["fair"]))
    assert (plain > 0).mean(axis=0).min() < 0.1 <= (fair > 0).mean(axis=0).min()
    assert fair.max(axis=0).min() >= 0.03 * 4e-3
    with pytest.raises(InputError, match="s2"):
        room(from_data(placed([(0, 0)], [(2, 0), (900, 0)])), "room", "fair")


def test_every_charger_can_be_stronger_than_the_file_says():
    plain, strong = (room(from_data(small()), "exact", f"charger_gain_db={db}").model for db in (0, 10))
    assert strong.power(np.eye(3, dtype=bool)) == pytest.approx(10 * plain.power(np.eye(3, dtype=bool)))


@pytest.mark.parametrize("bursts, tolerance", [([], 1e-9), (["burst_every_s=0.1"], 0.1)])
def test_each_sensor_has_its_own_drain_which_may_change(bursts, tolerance):
    drains = ["consumption_uw=[1,2,3,4]", 'consumption_change={"period":1,"factor":2}']
    pretend = room(from_data(small()), "exact", *drains, *bursts)
    pretend.energy[:] = 4e-3
    pretend.advance(120)
    assert (4e-3 - pretend.energy) * 1e6 == pytest.approx([220, 440, 660, 880], rel=tolerance)
    with pytest.raises(InputError, match="2 figures for 4 sensors"):
        room(from_data(small()), "exact", "consumption_uw=[1,2]")


def test_a_bench_that_has_fallen_behind_sends_only_each_sensors_newest_reading(monkeypatch):
    monkeypatch.setattr("chargectl.sim.bench.time", clock := SimpleNamespace(monotonic=lambda: 0.0))
    testbed, sent = from_data(small()), []
    bench = Bench(testbed, make_world(testbed, "exact", 0, ["unaligned"]), 0, {})
    bench.report, clock.monotonic = lambda sensor, joules: sent.append(sensor), lambda: 60.0
    bench.present_levels()
    assert sorted(sent) == [0, 1, 2, 3]
