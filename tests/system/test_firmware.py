"""Firmware in the loop: sensors that are left to another program, and the pytest fixture."""

import json
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.controller.library.emulated_bench import EmulatedBench
from tests.lab import CTL, RACK, ctl, hungry
from tests.servers import wait_for
from tests.testbeds import write


def test_sim_serve_keeps_silent_for_an_external_sensor_and_publishes_the_power_at_each(stack, tmp_path):
    write(tmp_path / "testbed.toml", hungry({"id": "rack", "driver": "modbus", "port": "/dev/absent"}))
    assert 'Did you mean "s1"?' in ctl("sim", "serve", "--external", "s11").stderr
    command = [CTL, "sim", "serve", "--external", "s1,s3", "--json"]
    server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(server.terminate)
    ready, heard = json.loads(server.stdout.readline()), {}
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: heard.update({message.topic: json.loads(message.payload)})
    client.connect("127.0.0.1", urlsplit(ready["broker"]).port)
    client.subscribe("chargectl/lab/sensors/#")
    client.loop_start()
    stack.callback(client.loop_stop)
    stack.callback(client.disconnect)

    (tmp_path / "steps.csv").write_text("on,periods\nc1,9999\n")
    command = [CTL, "run", "--script", "steps.csv", "-c", ready["config"]]
    stack.callback(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).terminate)
    topic = ready["external"]["s1"]["rf"]
    power = wait_for(lambda: heard.get(topic, {}).get("rf_mw") and heard[topic], "power at s1")
    friis_mw = 4e3 * (0.33 / (4 * 3.14159265 * 3)) ** 2
    assert power["rf_mw"] == pytest.approx(friis_mw) and 0 < power["harvest_mw"] < power["rf_mw"]
    wait_for(
        lambda: {topic.split("/")[3] for topic in list(heard) if topic.endswith("energy")} == {"s2", "s4"}
    )


def test_each_fault_of_the_bench_reaches_the_daemon_and_can_be_repaired(stack, tmp_path):
    control = {"planner": "all-on", "stale_after_s": 1}
    testbed = from_data(hungry(RACK | {"read_lag_s": 0}, control=control))
    bench = stack.enter_context(EmulatedBench(testbed, world="free", external=["s1"]))

    def has(kind, name=None):
        return any(f["kind"] == kind and name in (None, f["id"]) for f in bench.status()["faults"])

    bench.wait_until(lambda: all(bench.relays().values()) and bench.levels()["s2"] > 0)
    assert not (tmp_path / "rack").exists() and not (tmp_path / "home-state").exists()
    assert bench.status()["sensors"][0]["telemetry"] == "never"
    bench.wait_until(
        lambda: bench.report("s1", energy_mj=7) or bench.status()["sensors"][0]["reading_mj"] == 7
    )

    for charger in bench.relays():
        bench.inject("dead", charger)
    assert bench.power()["s1"] == {"rf_mw": 0, "rf_dbm": None, "harvest_mw": 0}
    for fault, where, kind in (
        ("mute", "s2", "silent"),
        ("unplugged", "rack", "board"),
        ("outage", "", "broker"),
    ):
        bench.inject(fault, where)
        bench.wait_until(lambda kind=kind, where=where: has(kind, where or None))
        bench.repair(fault, where)
        bench.wait_until(lambda kind=kind, where=where: not has(kind, where or None))

    bench.wait_until(
        lambda: bench.inject("stuck", "c2") or bench.relays()["c2"] or bench.repair("stuck", "c2")
    )
    assert bench.ctl("stop").returncode == 1
    assert bench.relays() == {"c1": False, "c2": True, "c3": False}
    with pytest.raises(InputError, match='Did you mean "unplugged"'):
        bench.inject("unplug", "rack")


def test_a_test_run_that_does_not_use_the_fixture_imports_nothing_heavy():
    code = (
        "import sys, pytest; before = set(sys.modules); import chargectl.controller.library.pytest_plugin; "
        "print(*sorted(name for name in set(sys.modules) - before))"
    )
    new = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert len(new) == 4 and all(name.startswith("chargectl") for name in new)
