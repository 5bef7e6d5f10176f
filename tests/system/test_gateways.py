"""Awkward senders through mosquitto and the real daemon: a Tasmota with two meters, and a P2110 kit node."""

import os
import threading
import time
import tty

from tests.lab import RACK, hungry
from tests.testbeds import placed, wired

P2110B = {"preset": "p2110b", "capacitance_f": 0.05}


def test_whole_volts_and_a_misspelt_field_are_named_and_switch_nothing_on_until_they_are_mended(make_lab):
    meters = [
        {"preset": "tasmota", "topic": "tele/plug/SENSOR", "sensor": sensor, "field": field, "unit": "V"}
        for sensor, field in (
            ("s1", "INA219-1.Voltage"),
            ("s2", "INA219-2.Voltage"),
            ("s3", "INA219-2.Voltag"),
        )
    ]
    lab = make_lab(
        hungry(telemetry=meters, control={"stale_after_s": 60}) | {"harvester": P2110B}, world=None
    )
    listener = lab.start("listen", "--count", "6")
    lab.start()
    lab.wait(lambda: "listening" in listener.log and lab.periods())
    message = '{"Time":"2026-03-01T11:00:0%d","INA219-1":{"Voltage":%s},"INA219-2":{"Voltage":%s}}'
    lab.peer.publish("tele/plug/SENSOR", message % (1, "1", "1"))
    assert "VoltRes 3" in lab.wait_fault("coarse")
    assert not any(period["on"] for period in lab.next_periods(2))
    assert "VoltRes 3" in lab.ctl("why", "s2").stdout
    assert 'did you mean "INA219-2.Voltage"?' in lab.ctl("why", "s3").stdout
    lab.peer.publish("tele/plug/SENSOR", message % (2, "1.251", "1.000"))
    status = lab.wait_status(lambda status: [fault["kind"] for fault in status["faults"]] == ["down"])
    assert [sensor["state"] for sensor in status["sensors"][:2]] == ["full", "asking"]
    assert listener.end() == 0
    for told in ("(coarse): for s1", "(absent): for s3", "s1 holds 39.13 mJ (100%)", "s2 holds 25 mJ (64%)"):
        assert told in listener.output


class KitNode(threading.Thread):
    """It sends a packet through the access point when its capacitor is full, which spends the charge."""

    def __init__(self, lab, port, charge_s):
        super().__init__(daemon=True)
        self.lab, self.port, self.charge_s = lab, port, charge_s
        self.packets, self.shaded, self.ending = 0, False, threading.Event()

    def run(self):
        charged_s, before = 0.0, time.monotonic()
        while not self.ending.wait(0.005):
            now = time.monotonic()
            charged_s += (now - before) * (self.lab.any_on() and not self.shaded)
            before = now
            if charged_s >= self.charge_s:
                charged_s, self.packets = 0.0, self.packets + 1
                text = (
                    f"\r\nPacket #{self.packets:5} | Node   1 | TX ID  017   | Temp   72.5 F | Light   310 lx"
                    "\r\nTime 00:12:07 | dT 00:04 | RSSI  --- mW | Humidity 41 % | Extrnl 1240 mV\r\n"
                )
                os.write(self.port, text.encode())


def kit_lab(make_lab, stack, *, charge_s, **control):
    data = placed([(0, 0)], [(1.5, 0)], control={"period_s": 0.2, "planner": "wgp"} | control)
    data["sensors"][0]["device"] = "1"
    lab = make_lab(wired(data | {"harvester": P2110B | {"capacitance_f": 0.001}}, RACK), world=None)
    near, far = os.openpty()
    tty.setraw(far)
    stack.callback(lambda: [os.close(near), os.close(far)])
    bridge = lab.start("bridge", os.ttyname(far), "--value", "charge")
    lab.wait(lambda: "Bridging" in bridge.log)
    node = KitNode(lab, near, charge_s)
    node.start()
    stack.callback(lambda: [node.ending.set(), node.join()])
    return lab, node


def test_a_kit_node_is_woken_kept_running_by_its_packets_and_left_once_they_stop(make_lab, stack):
    lab, node = kit_lab(make_lab, stack, charge_s=0.3, wake_periods=5, stale_after_s=2)
    lab.start()
    lab.wait(lambda: node.packets >= 4, "four charges")
    assert {"waking", "charging"} <= {period["mode"] for period in lab.periods()}
    assert not {fault["kind"] for fault in lab.status()["faults"]} & {"dead", "unreachable", "payload"}
    node.shaded = True
    lab.wait_fault("silent")
    lab.wait(lambda: not any(period["on"] for period in lab.next_periods(6)), "the chargers to stay off")
    assert lab.all_off() and lab.status()["sensors"][0]["telemetry"] == "stale"
