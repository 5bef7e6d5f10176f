"""The obvious file for a real bench is safe and right. No file here mentions the setting that is tested."""

import ssl
import subprocess
from pathlib import Path

import numpy as np
import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.controller.policy.learning import Learning
from chargectl.controller.report.exposure import exposures
from chargectl.controller.report.why import why
from chargectl.controller.storage.redis_state import RedisState
from chargectl.drivers.mqtt import Connection
from chargectl.sim.emulators.registry import make_emulator
from tests.servers import Mosquitto, wait_for
from tests.testbeds import merged, placed, write
from tests.virtual_lab import two_chargers

CONFIG = Path("testbed.toml")
WAVESHARE = {"id": "rack", "driver": "waveshare", "port": "rack", "channels": 2}
POWERCAST = {
    "transmitter": {"preset": "tx91501"},
    "harvester": {"preset": "p2110b", "capacitance_f": 0.22},
    "chargers": [
        {"id": "a", "position_m": [0, 0], "heading_deg": 0},
        {"id": "b", "position_m": [5, 0], "heading_deg": 180},
    ],
    "sensors": [{"id": "s", "position_m": [2.5, 0]}],
}
NO_CLAMP = {
    "harvester": {"capacitance_f": 0.01, "full_v": 3.3, "low_v": 2.0, "consumption_uw": 20},
    "transmitter": {"eirp_w": 3},
    "chargers": [{"id": "c1", "position_m": [0, 0]}, {"id": "afar", "position_m": [60, 0]}],
    "sensors": [{"id": name, "position_m": [x, 0]} for name, x in (("near", 0.7), ("far", 3), ("other", 62))],
}


def test_a_waveshare_board_goes_off_by_itself_when_the_daemon_is_gone(virtual_lab):
    lab = virtual_lab(two_chargers(WAVESHARE)).start()
    lab.hold("c1", True)
    lab.wait(30)
    assert lab.powered()[0] and len(lab.device.moves) == 1
    lab.kill()
    lab.until(lambda: not lab.powered()[0], 10.5)


def test_an_inverted_charger_or_lease_s_0_leaves_the_board_with_no_lease():
    data = two_chargers(WAVESHARE)
    data["chargers"][1]["inverted"] = True
    assert not from_data(data).boards[0].lease_s
    assert not from_data(two_chargers(WAVESHARE | {"lease_s": 0})).boards[0].lease_s


def test_a_clone_with_no_timer_is_a_fault_that_names_the_cure(virtual_lab):
    lab = virtual_lab(two_chargers(WAVESHARE))
    lab.device.emulator = make_emulator(lab.device.board.model_copy(update={"driver": "modbus"}))
    lab.start().hold("c1", True)
    for _ in range(5):
        lab.wait(7)
        assert "set lease_s = 0" in lab.faults()


@pytest.mark.parametrize(
    ("charger", "point", "before_reflections_db"),
    [
        ({"position_m": [1, 1.85], "eirp_w": 4}, {"position_m": [1, 2, 0.8], "level": "fcc"}, -3.7),
        (
            {"position_m": [0, 0, 1], "preset": "tx91501", "heading_deg": 0},
            {"position_m": [0, 0.03, 1]},
            -17.6,
        ),
        ({"position_m": [0, 0, 1], "preset": "tx91501", "heading_deg": 0}, {"position_m": [0.3, 0, 1]}, 2.4),
    ],
    ids=["no height", "beside the beam", "ahead"],
)
def test_exposure_allows_for_reflections_the_near_field_and_an_unknown_height(
    charger, point, before_reflections_db
):
    data = placed([(0, 0)], [(3, 2)]) | {"transmitter": {}, "chargers": [charger | {"id": "c1"}]}
    (exposure,) = exposures(from_data(data | {"limits": {"exposure": [point | {"id": "desk"}]}}))
    assert exposure.margin_db == pytest.approx(before_reflections_db - 10 * np.log10(2.56), abs=0.1)


def test_nothing_adds_to_a_store_above_max_v_until_it_has_come_down():
    controller, on = chargectl.Controller(from_data(NO_CLAMP)), []
    for period, volts in enumerate([3.3, 3.7, 3.65, 3.6]):
        for sensor, reading in (("near", volts), ("far", 2.05), ("other", 2.05)):
            controller.hear(sensor, at_s=20 * period, voltage_v=reading)
        on.append(controller.period(at_s=20 * period).on)
        faults = [fault["id"] for fault in controller.status()["faults"] if fault["kind"] == "overvoltage"]
        assert faults == (["near"] if volts > 3.63 else [])
        assert not faults or "max_v" in why(controller.status(), "c1")
    assert ["c1" in each for each in on] == [True, False, False, True] and on[1] == ["afar"]


@pytest.mark.parametrize("volts", [4.1, 10.6])
def test_a_store_that_falls_silent_above_max_v_is_never_charged_blind(volts):
    controller = chargectl.Controller(from_data(NO_CLAMP))
    controller.hear("near", at_s=0, voltage_v=volts)
    for at_s in range(0, 20_000, 500):
        controller.hear("far", at_s=at_s, voltage_v=2.05)
        assert "c1" not in controller.period(at_s=at_s).on


def test_a_simulation_of_tx91501s_adds_their_powers():
    data = placed([(0, 0), (4, 0)], [(2, 0)], transmitter={"preset": "tx91501", "heading_deg": 0})
    assert chargectl.simulate(from_data(data), planner="wgp").to_dict()["world"] == "exact-free"


def test_a_p2110b_may_sit_at_its_clamp_and_is_not_to_get_over_23_dbm(run):
    controller = chargectl.Controller(from_data(POWERCAST))
    controller.hear("s", at_s=0, voltage_v=1.85)
    assert not controller.status()["faults"]
    write(CONFIG, POWERCAST | {"sensors": [{"id": "s", "position_m": [0.09, 0]}]})
    assert "takes 23 dBm at the most" in run("check").out


def test_place_keeps_the_mode_of_a_file_and_a_link_to_it(run):
    write(real := Path("real.toml"), POWERCAST).chmod(0o600)
    CONFIG.symlink_to(real)
    before = real.read_text()
    assert run("place", "--count", 1, "--out", CONFIG, "--force").code == 0
    assert CONFIG.is_symlink() and real.stat().st_mode & 0o777 == 0o600 and real.read_text() != before


def test_the_name_of_a_redis_host_is_checked():
    options = RedisState.at("rediss://127.0.0.1:1", "lab").client.connection_pool.connection_kwargs
    assert options["ssl_check_hostname"] is True


def test_tx91501s_are_planned_and_first_learned_as_added_powers(run):
    write(CONFIG, data := merged(POWERCAST, {"harvester": {"consumption_uw": 500}}))
    planned = run("plan", "--dry-run", "--goal", "sustain", "--json")
    assert (planned.code, planned.json["model"]) == (3, "additive")
    assert planned.json["load"] == pytest.approx(1.43, abs=0.01) and "the load is 1.43" in run("check").out
    assert not Learning(from_data(data)).knowledge.model.coherent


def test_phase_locked_tx91501s_are_found_out():
    data = merged(POWERCAST, {"harvester": {"consumption_uw": 100}})
    data["sensors"] = [{"id": f"s{n}", "position_m": [2.3 + 0.05 * n, 0.1 * n]} for n in range(5)]
    assert chargectl.simulate(from_data(data), world="exact", duration_s=3600, budget_s=0.02).complete


def test_only_a_sensor_that_can_go_dark_is_charged_blind():
    def first_set(data):
        return chargectl.Controller(from_data(data)).period(at_s=0).on

    plain = placed([(0, 0)], [(1, 0)])
    assert first_set(POWERCAST) == ["a", "b"] and not first_set(plain)
    assert first_set(plain | {"telemetry": [{"topic": "t/{id}", "unit": "charge"}]}) == ["c1"]
    assert not first_set(POWERCAST | {"control": {"wake_periods": 0}})


def test_a_run_with_no_end_sustains_sensors_that_consume_and_a_plan_fills(run):
    board = {"id": "rack", "driver": "sim"}
    write(CONFIG, data := two_chargers(board, harvester={"consumption_uw": 5, "capacity_mj": 0.5}))
    assert chargectl.Controller(from_data(data)).status()["goal"] == "sustain"
    assert run("sim", "run", "--for", "1min", "--json").json["goal"] == "sustain"
    assert (
        run("sim", "run", "--json").json["goal"] == run("plan", "--dry-run", "--json").json["goal"] == "fill"
    )
    assert (
        chargectl.Controller(from_data(merged(data, {"control": {"goal": "fill"}}))).status()["goal"]
        == "fill"
    )


def test_a_tasmota_that_reports_every_five_minutes_keeps_its_sensor_alive():
    harvester = {"capacitance_f": 1, "full_v": 2.5, "low_v": 2.3, "consumption_uw": 60}
    data = placed([(0, 0)], [(1.8, 0)]) | {"harvester": harvester, "control": {"wake_periods": 0}}
    data["telemetry"] = [{"preset": "tasmota", "field": "INA219.Voltage", "unit": "V"}]
    slowly = {"report_every_s": 300}
    assert chargectl.simulate(
        from_data(data), duration_s=4 * 3600, imperfections=slowly, budget_s=0.02
    ).complete


def test_received_power_is_refused_for_a_sensor_with_no_consumption(run):
    write(CONFIG, POWERCAST)
    refused = run("bridge", "no-port", "--value", "power")
    assert refused.code == 2 and "consumption_uw" in refused.err
    with pytest.raises(chargectl.InputError, match="consumption_uw"):
        chargectl.Controller(from_data(POWERCAST)).hear("s", at_s=0, power_mw=1)


def test_noisy_readings_cost_little_radiation(run):
    run("init", "--example", "powercast")
    settings = {
        "world": "free",
        "duration_s": 7200,
        "seed": 1,
        "imperfections": {"noise_mj": 2},
        "budget_s": 0.05,
    }
    found, stated = (
        chargectl.simulate(chargectl.load(CONFIG, changes), **settings)
        for changes in ({}, {"control": {"reading_noise": 0.05}})
    )
    assert found.complete and found.radiated_j < 1.3 * stated.radiated_j


def test_a_file_from_a_table_of_sensors_is_wired_to_boards_like_the_examples(run):
    Path("motes.csv").write_text("id,x,y\n" + "".join(f"s{n},{30 * n},0\n" for n in range(10)))
    assert run("init", "--sensors", "motes.csv", "--example", "powercast").code == 0
    testbed = chargectl.load(CONFIG)
    assert [board.driver for board in testbed.boards] == ["waveshare"] * 2
    assert all(charger.board and charger.channel for charger in testbed.chargers)


def test_a_ca_with_no_key_usage_is_taken_as_on_python_3_13_and_the_host_is_still_checked(
    need, stack, monkeypatch
):
    need("mosquitto"), need("openssl")
    Path("openssl.cnf").write_text("[req]\ndistinguished_name=n\n[n]\n[ca]\nbasicConstraints=CA:true\n")
    for command in (
        "genrsa -out ca.key 2048",
        "req -new -x509 -config openssl.cnf -extensions ca -key ca.key -out ca.crt -subj /CN=ca",
        "req -new -newkey rsa:2048 -nodes -keyout broker.key -out broker.csr -subj /CN=localhost",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out broker.crt",
    ):
        subprocess.run(["openssl", *command.split()], check=True, capture_output=True)
    usual = ssl.create_default_context

    def strict(**options):
        (context := usual(**options)).verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    broker = Mosquitto(here := Path.cwd())
    broker.settings += f"\ncertfile {here}/broker.crt\nkeyfile {here}/broker.key"
    stack.enter_context(broker)

    def connection_to(host):
        mqtt = {"url": f"mqtts://{host}:{broker.port}", "ca_file": "ca.crt"}
        stack.callback((connection := Connection(from_data(POWERCAST | {"mqtt": mqtt}).mqtt).start()).close)
        wait_for(lambda: connection.fault or connection.connected.is_set())
        return connection

    assert not connection_to("localhost").fault and "TLS failed" in connection_to("127.0.0.1").fault
