"""Selftest, listen and the Powercast bridge."""

import json
import os
import signal
import tty

import pytest

from tests.lab import RACK, hungry
from tests.payloads import GATEWAYS
from tests.servers import Peer
from tests.testbeds import write


def results(result):
    return [(entry["step"], entry["ok"]) for entry in json.loads(result.stdout)["results"]]


def test_selftest_proves_off_first_and_asks_before_it_transmits(lab):
    lab.bench.boards["rack"].switch_mask(0xFF)
    refused = lab.ctl("selftest", stdin="n\n")
    assert refused.returncode == 1 and "every relay reads back off" in refused.stdout
    assert lab.all_off()
    before = lab.bench.present_levels()
    passed = lab.ctl("selftest", "--json", stdin="y\n")
    steps = ["off", "channel", "channel", "channel", "end", "broker", "stop", "stop", "sensors"]
    assert passed.returncode == 0 and results(passed) == [(step, True) for step in steps]
    assert (lab.bench.present_levels() > before).all()
    assert lab.all_off()


def test_selftest_does_not_transmit_through_an_lcus_that_has_stopped_giving_its_status(make_lab):
    lab = make_lab(hungry(RACK | {"driver": "lcus", "channels": 3, "gap_s": 0.0}))
    assert lab.charging().end(signal.SIGTERM) == 0
    write(lab.config, lab.data | {"boards": [lab.data["boards"][0] | {"timeout_s": 0.05}]})
    lab.bench.wires[0].silent = True
    result = lab.ctl("selftest", "rack", "--yes", "--json")
    assert result.returncode == 1 and results(result) == [("off", False)]


def test_every_preset_is_read_from_its_true_shape_through_mosquitto(make_lab):
    data = hungry(harvester={"capacitance_f": 0.1}, telemetry=[gateway.source for gateway in GATEWAYS])
    data["sensors"] = [
        {"id": f"s{n}", "device": g.device, "position_m": [1, n]} for n, g in enumerate(GATEWAYS)
    ]
    data["control"]["stale_after_s"] = 60
    lab = make_lab(data, world=None)
    listener = lab.start("listen", "--json", "--count", str(len(GATEWAYS) + 1))
    lab.start()
    lab.wait(lambda: "listening" in listener.log and lab.periods())
    lab.peer.publish("lab/sensor/vcap/state", "nan")
    for gateway in GATEWAYS:
        lab.peer.publish(gateway.topic, gateway.payload())
    assert listener.end() == 0
    bad, *heard = json.loads(listener.stdout)["messages"]
    assert bad["verdict"] == "bad" and "not a finite number" in bad["reason"]
    energy = pytest.approx(0.5 * 0.1 * 2.9**2 * 1e3)
    assert [(m["sensor"], m["verdict"], m["energy_mj"]) for m in heard] == [
        (s["id"], "fresh", energy) for s in data["sensors"]
    ]
    lab.wait_status(lambda status: all(sensor["reading_mj"] == energy for sensor in status["sensors"]))


def test_the_bridge_turns_an_access_points_text_into_readings(make_lab, stack):
    data = hungry()
    data["sensors"][1]["device"] = "3"
    lab = make_lab(data, world=None)
    near, far = os.openpty()
    tty.setraw(far)
    stack.callback(lambda: [os.close(near), os.close(far)])
    spy = stack.enter_context(Peer(lab.broker, f"{lab.root}/sensors/#"))
    bridge = lab.start("bridge", os.ttyname(far))
    lab.wait(lambda: "Bridging" in bridge.log)
    text = (
        b"\r\nPacket #   42 | Node   3 | TX ID  017   | Temp   72.5 F | Light   310 lx"
        b"\r\nTime 00:12:07 | dT 00:04 | RSSI  1.42mW | Humidity 41 % | Extrnl  987 mV\r\n"
    )
    lab.wait(lambda: spy.heard or not os.write(near, text))
    assert spy.heard[0] == (f"{lab.root}/sensors/s2/energy", b'{"charged": true, "seq": 42}')
    assert bridge.end(signal.SIGINT) == 0
