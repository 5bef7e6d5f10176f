"""`ctl room`, `ctl why` for an exposure point, and the caveat on a plan for free-running chargers."""

from pathlib import Path

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.bench.calibration import Calibrator
from chargectl.controller.report.exposure import why_exposure
from chargectl.controller.storage.arrays import pack_arrays
from chargectl.controller.storage.learned import save_learned
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.model.arrays import all_sets
from chargectl.sim.channels import true_model
from chargectl.sim.world import make_world
from tests.testbeds import small, write
from tests.unit.test_learning import simulate

DESK = {"id": "desk", "position_m": [1, 0], "limit_w_m2": 0.4}
FAR = {"id": "door", "position_m": [3, -9], "limit_w_m2": 2}


def bench(**changes):
    data = small(
        harvester={"capacity_mj": 200}, store={"dir": "state"}, control={"reading_noise": 1e-4}, **changes
    )
    write(Path("testbed.toml"), data)
    return from_data(data)


def learn(testbed, world, *settings):
    """Try every set twice, and store what was learned."""
    tried = all_sets(3)[1:]
    simulation = simulate(testbed, world, *settings, policy=Calibrator(testbed, [*tried, *tried]))
    simulation.round(16)
    Path("state").mkdir()
    record = RecordWriter(Path("state"))
    record.set_live({"learned": pack_arrays(save_learned(simulation.policy.learning))})
    record.close()
    return simulation.room, tried


@pytest.mark.parametrize("world, verdict", [("phases", "interfere"), ("free", "add")])
def test_it_reports_the_room_and_saves_it_as_a_world(run, world, verdict):
    testbed = bench(limits={"exposure": [FAR]})
    room, tried = learn(testbed, world, "charger_gain_db=4", "consumption_uw=3")
    found = run("room", "--json", "--save-world", "bench.json", "--plot", "room.png").json
    assert (found["verdict"], found["dead"]) == (verdict, []) and abs(found["gain_db"] - 4) < 1.5
    truth = room.model.power(np.eye(3, dtype=bool)) * 1e6
    measured = [link for link in found["links"] if link["measured"]]
    errors = [
        10 * np.log10(k["learned_uw"] / truth[int(k["charger"][1]) - 1, int(k["sensor"][1]) - 1])
        for k in measured
    ]
    assert len(measured) >= 10 and np.median(np.abs(errors) / [k["sd_db"] for k in measured]) < 2
    assert Path("room.png").read_bytes().startswith(b"\x89PNG")
    assert "margins are too large" in run("room").out

    saved = make_world(testbed, "bench.json", 0)
    energy, true = (m.energy(tried) for m in (true_model(testbed, saved.gains, saved.coherent), room.model))
    assert saved.coherent == (world == "phases")
    assert np.median(np.abs(energy - true)[true > 0] / true[true > 0]) < 0.1


def test_with_nothing_learned_it_says_so_and_saves_nothing(run):
    bench()
    found = run("room", "--json", "--plot", "room.svg").json
    assert (found["verdict"], found["observations"]) == ("undecided", 0)
    assert not any(link["measured"] for link in found["links"])
    assert found["links"][0]["predicted_uw"] == pytest.approx(306.5, abs=0.1)
    assert "nothing has been learned yet" in run("room").out
    assert run("room", "--save-world", "bench.json").code == 2 and not Path("bench.json").exists()


def test_an_exposure_points_margin(run):
    testbed = bench(limits={"exposure": [DESK, FAR]})
    desk, door = run("room", "--json").json["exposure"]
    all_on = 2.56 * 4 / (4 * np.pi) * (1 + 1 / 5.165 + 1 / np.hypot(2, 6)) ** 2
    assert desk["margin_db"] == pytest.approx(10 * np.log10(0.4 / all_on)) and door["margin_db"] > 0
    assert "dB over the limit, so sets that would break it" in run("why", "desk").out
    assert "holds nothing back" in run("why", "door", "--json").json["why"]
    states = [("on", "on"), ("off", "off"), ("off", "unknown")]
    chargers = [{"id": f"c{n}", "commanded": a, "confirmed": b} for n, (a, b) in enumerate(states, 1)]
    assert "With c1, c3 on it gets an estimated 1.09 W/m²" in why_exposure(
        testbed, "desk", {"chargers": chargers}
    )
