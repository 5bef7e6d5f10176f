"""`ctl calibrate` and `ctl selftest` in virtual time."""

import random
from pathlib import Path

import pytest

from chargectl.controller.shutoff.bench import Bench
from tests.testbeds import case_data, wired
from tests.virtual_lab import BOARDS, two_chargers


@pytest.fixture
def adding_room(virtual_lab):
    """Its powers add, and its pulses are as short as they can be."""
    data = case_data("paper-02", control={"period_s": 0.3, "stale_after_s": 4}, limits={"max_on": 2})
    data["sensors"] = [sensor | {"capacity_mj": 0.3} for sensor in data["sensors"][:12]]
    return virtual_lab(wired(data, BOARDS["modbus"] | {"channels": 12}), world="free")


def delay_readings(lab, mean_s):
    """As a busy host does: by a time that changes several times a second, and is the same for all sensors."""
    lab.delay_s = lambda: mean_s * random.Random(int(7 * lab.time.now)).expovariate(1)


def test_calibrate_seeds_the_model_and_writes_a_table_that_plans(adding_room, run):
    result = run("calibrate", "--yes", "--table", "sets.csv")
    assert result.code == 0
    assert "powers just add. All-on is then the fastest" in result.out
    assert max(sum(on) for on, _ in adding_room.drives) == 2
    assert not any(adding_room.powered())
    assert run("plan", "--dry-run", "--json", "--planner", "wgp").json["model"] == "learned"
    assert run("replay", "--json").json["identical"]
    config = Path("testbed.toml")
    config.write_text(config.read_text().replace("[radio]", '[radio]\ntable = "sets.csv"'))
    assert run("plan", "--dry-run", "--json", "--planner", "wgp", "--model", "table").json["periods"]


def test_a_pulse_that_a_late_reading_does_not_show_is_not_taken_for_interference(adding_room, run):
    delay_readings(adding_room, 0.03)
    assert run("calibrate", "--yes", "--json").json["verdict"] == "add"


def test_readings_that_are_late_by_much_of_a_pulse_leave_it_undecided(adding_room, run):
    delay_readings(adding_room, 0.25)
    found = run("calibrate", "--yes", "--json").json
    assert (found["verdict"], found["mistimed"]) == ("undecided", True)
    assert "such uncertain times" in run("room").out


@pytest.mark.parametrize("seed", [6, 14])
def test_readings_that_are_now_and_then_a_pulse_late_are_not_taken_for_interference(adding_room, run, seed):
    clock = adding_room.time
    adding_room.delay_s = lambda: 0.3 * (random.Random(int(3 * clock.now) + 100_000 * seed).random() < 0.2)
    verdict = run("calibrate", "--yes", "--json").json["verdict"]
    assert verdict in ("add", "undecided")
    assert run("room", "--json").json["verdict"] == verdict


def test_readings_that_queued_in_the_daemon_teach_nothing_and_calibrate_says_why(adding_room, run):
    adding_room.devices.backlog_s = 0.5
    result = run("calibrate", "--yes", "--table", "sets.csv")
    assert "is undecided. The readings came at such uncertain times" in result.out
    assert result.code == 1
    assert not Path("sets.csv").exists()


def test_selftest_finds_a_dead_relay(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"]))
    lab.device.stuck = {1}
    assert "channel 2 stays off" in lab.selftest()["channel"].detail


def test_selftest_skips_a_charger_that_would_break_a_limit(virtual_lab):
    desk = {"id": "desk", "position_m": [2.1, 0]}
    lab = virtual_lab(two_chargers(BOARDS["modbus"], limits={"exposure": [desk]}))
    lab.selftest()
    assert "skipped, since it would break" in lab.selftest_results[1].detail
    assert {channel for _, channel, _ in lab.device.moves} == {0}


def test_selftest_transmits_nothing_under_a_stop(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["modbus"]))
    lab.start().ask("stop")
    lab.end()
    assert "a stop is in force" in lab.selftest()["channel"].detail
    assert not lab.device.moves


@pytest.mark.parametrize(
    "renewal, told", [("restarts", "restarts the timer cleanly"), ("ignored", "does not restart")]
)
def test_selftest_finds_out_what_renewing_a_pulse_does(virtual_lab, renewal, told):
    lab = virtual_lab(two_chargers(BOARDS["waveshare"] | {"options": {"renewal": renewal}}))
    result = lab.selftest()["lease"]
    assert told in result.detail
    assert result.ok == (renewal == "restarts")
    assert not any(lab.device.coils)


def test_an_interrupted_calibration_leaves_an_earlier_table(adding_room, run):
    def stop():
        adding_room.time.wait(lambda: len(adding_room.drives) > 6, 100)
        stops = Bench.of(adding_room.config).inhibits
        stops.add(stops.new("stop", "a test"))
        stops.save()

    Path("sets.csv").write_text("earlier")
    adding_room.time.start(stop, "operator")
    result = run("calibrate", "--yes", "--table", "sets.csv")
    assert result.code == 1 and "left as it was" in result.out and Path("sets.csv").read_text() == "earlier"
