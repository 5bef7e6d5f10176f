"""Selftest, calibrate, listen and the Powercast bridge."""

import json
import os
import signal
import tty

import pytest

from tests.lab import RACK, hungry
from tests.payloads import GATEWAYS
from tests.servers import Peer
from tests.testbeds import case_data, wired


def results(result):
    return [(entry["step"], entry["ok"]) for entry in json.loads(result.stdout)["results"]]


def test_selftest_proves_off_first_and_asks_before_it_transmits(lab):
    lab.bench.boards["rack"].switch_mask(0xFF)
    refused = lab.ctl("selftest", stdin="n\n")
    assert refused.returncode == 1 and "every relay reads back off" in refused.stdout
    lab.bench.room.empty()
    assert lab.all_off()
    passed = lab.ctl("selftest", "--json", stdin="y\n")
    steps = ["off", "channel", "channel", "channel", "end", "broker", "stop", "stop", "sensors"]
    assert passed.returncode == 0 and results(passed) == [(step, True) for step in steps]
    assert lab.bench.levels().min() > 0 and lab.all_off()


def test_selftest_finds_a_dead_relay_and_keeps_the_limits_and_the_stop(make_lab):
    desk = {"id": "desk", "position_m": [0.1, 0]}
    lab = make_lab(hungry(limits={"exposure": [desk]}))
    lab.bench.boards["rack"].stuck = {1}
    result = lab.ctl("selftest", "rack", "--yes", "--json")
    assert result.returncode == 1 and [ok for step, ok in results(result) if step == "channel"] == [
        None,
        False,
        True,
    ]
    lab.ctl("stop")
    lab.bench.room.empty()
    assert (
        "a stop is in force" in lab.ctl("selftest", "rack", "--yes").stdout and lab.bench.levels().max() == 0
    )


@pytest.mark.parametrize(
    "renewal, told", [("restarts", "restarts the timer cleanly"), ("ignored", "does not restart")]
)
def test_selftest_finds_out_what_renewing_a_pulse_does(make_lab, renewal, told):
    data = hungry(
        RACK | {"driver": "waveshare", "lease_s": 3, "timeout_s": 0.5, "options": {"renewal": renewal}}
    )
    lab = make_lab(data | {"chargers": data["chargers"][:1]})
    result = lab.ctl("selftest", "rack", "--yes")
    assert told in result.stdout and result.returncode == (renewal != "restarts") and lab.all_off()


def test_selftest_does_not_transmit_through_an_lcus_that_has_stopped_giving_its_status(make_lab):
    lab = make_lab(hungry(RACK | {"driver": "lcus", "channels": 3, "gap_s": 0.0}))
    assert lab.charging().end(signal.SIGTERM) == 0
    lab.bench.wires[0].silent = True
    result = lab.ctl("selftest", "rack", "--yes", "--json")
    assert result.returncode == 1 and results(result) == [("off", False)]


def test_calibrate_seeds_the_model_and_writes_a_table_that_plans(make_lab):
    data = case_data("paper-02", control={"period_s": 0.3, "stale_after_s": 2}, limits={"max_on": 2})
    data["sensors"] = [sensor | {"capacity_mj": 0.3} for sensor in data["sensors"]]
    lab = make_lab(wired(data, RACK | {"channels": 12}))
    result = lab.ctl("calibrate", "--yes", "--table", "sets.csv")
    assert result.returncode == 0 and "powers just add. All-on is then the fastest" in result.stdout
    assert max(len(period["on"]) for period in lab.periods()) == 2 and lab.all_off()
    assert json.loads(lab.ctl("plan", "--dry-run", "--json").stdout)["model"] == "learned"
    lab.config.write_text(lab.config.read_text().replace("[radio]", '[radio]\ntable = "sets.csv"'))
    assert json.loads(lab.ctl("plan", "--dry-run", "--json", "--model", "table").stdout)["periods"]
    assert json.loads(lab.ctl("replay", "--json").stdout)["identical"]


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
    bad, *heard = json.loads(listener.output)["messages"]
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
    assert spy.heard[0] == (f"{lab.root}/sensors/s2/energy", b'{"power_mw": 1.42, "seq": 42}')
    assert bridge.end(signal.SIGINT) == 0
