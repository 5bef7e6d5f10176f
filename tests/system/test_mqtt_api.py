"""Commands, sessions and Home Assistant, against mosquitto and the embedded broker."""

import json
import signal
import threading
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from chargectl.config.load import from_data
from chargectl.config.schema import Mqtt
from chargectl.controller.bench.mqtt_stop_check import prove_stop_path
from chargectl.controller.daemon.api.mqtt import MqttApi
from chargectl.controller.daemon.api.mqtt_commands import MqttCommands, Session
from chargectl.controller.daemon.intake import Intake
from chargectl.drivers import clock
from chargectl.drivers.mqtt import Connection
from chargectl.sim.broker import embedded_broker
from tests.lab import hungry
from tests.servers import Cable, Mosquitto, Peer, wait_for
from tests.testbeds import small, write

ROOT = "chargectl/lab"


@pytest.fixture(params=["mosquitto", "embedded"])
def any_broker(request, stack, need, tmp_path):
    """Both keep every message for an absent client, whatever its QoS."""
    if request.param == "embedded":
        url = stack.enter_context(embedded_broker())
        return SimpleNamespace(url=url, port=int(url.rpartition(":")[2]))
    need("mosquitto")
    broker = Mosquitto(tmp_path)
    broker.settings += "\nqueue_qos0_messages true"
    return stack.enter_context(broker)


def connect(stack, data):
    """The daemon's MQTT side alone. `obeyed` lists the commands that it passes on."""
    testbed = from_data(data)
    obeyed, intake = [], Intake(testbed, clock.now)
    session, commands = Session(testbed.mqtt.client_id or "daemon", lambda: True), None

    def obey(message, caller):
        if caller.left_s or message["command"] == "stop" or message.get("on") is False:
            obeyed.append(message.get("id", message["command"]))

    if not testbed.mqtt.telemetry_only:
        commands = MqttCommands(testbed, obey, session, intake.reader.filters)
        stack.callback(commands.connection.start().close)
    api = MqttApi(testbed, intake, commands, used=True, session=session)
    api.obeyed, api.intake = obeyed, intake
    stack.callback(api.close)
    api.connect(speaks=True)
    wait_for(lambda: api.connected)
    return api


def with_acl(stack, tmp_path, rules):
    Path("acl").write_text(rules)
    broker = Mosquitto(tmp_path)
    broker.settings += f"\nacl_file {tmp_path}/acl"
    return stack.enter_context(broker)


def test_commands_work_on_either_broker_unless_they_are_retained(any_broker, stack):
    api = connect(stack, small(mqtt={"url": any_broker.url, "allow_commands": True}))
    peer = stack.enter_context(Peer(any_broker))
    peer.publish(f"{ROOT}/resume", "PRESS")
    wait_for(lambda: api.obeyed)
    peer.publish(f"{ROOT}/resume", "kept", retain=True)
    for charger in ("c1", "c2", "c3"):
        peer.publish(f"{ROOT}/hold", json.dumps({"id": charger, "on": True, "for_s": 1}))
    wait_for(lambda: "c3" in api.obeyed)
    assert list(dict.fromkeys(api.obeyed)) == ["resume", "c1", "c2", "c3"] and api.obeyed.count("resume") == 1


def test_of_what_is_sent_during_a_reconnect_only_the_inhibits_arrive(any_broker, stack):
    cable, peer = (
        stack.enter_context(Cable(any_broker)),
        stack.enter_context(Peer(any_broker, f"{ROOT}/status")),
    )
    wait_for(peer.ready.is_set)
    api = connect(stack, small(mqtt={"url": cable.url, "allow_commands": True}))
    cable.cut()
    wait_for(lambda: b"offline" in peer.payloads("/status") and not api.connected)
    peer.publish(f"{ROOT}/stop", "")
    peer.publish(f"{ROOT}/resume", "PRESS")
    peer.publish(f"{ROOT}/hold", '{"id": "c1", "on": true, "for_s": 9}')
    peer.publish(f"{ROOT}/hold", '{"id": "c3", "on": false, "for_s": 9}')
    peer.publish(f"{ROOT}/sensors/s1/energy", '{"energy_mj": 1}')
    cable.mend()
    wait_for(lambda: api.connected)
    peer.publish(f"{ROOT}/sensors/s2/energy", '{"energy_mj": 1}')
    peer.publish(f"{ROOT}/hold", '{"id": "c2", "on": true, "for_s": 9}')
    wait_for(lambda: "c2" in api.obeyed and api.intake.waiting())
    assert api.obeyed == ["stop", "c3", "c2"] and api.intake.waiting() == [1]


def test_the_last_word_is_one_offline_even_amid_a_flood_of_readings(broker, stack):
    """Our own farewell used to come back as a late will, and unread readings to reset the connection."""
    peer, ending = stack.enter_context(Peer(broker, f"{ROOT}/status")), threading.Event()
    sensors = Connection(Mqtt(url=broker.url)).start()
    stack.callback(sensors.close)
    stack.callback(ending.set)

    def flood():
        while not ending.wait(0.0002):
            sensors.publish(f"{ROOT}/sensors/s1/energy", '{"energy_mj": 1}')

    threading.Thread(target=flood, daemon=True).start()
    wait_for(peer.ready.is_set)
    for _ in range(15):
        with ExitStack() as run:
            connect(run, small(mqtt={"url": broker.url}))
    peer.publish(f"{ROOT}/status", "end")
    wait_for(lambda: b"end" in peer.payloads("/status"))
    assert peer.payloads("/status") == [b"online", b"offline"] * 15 + [b"end"]


def test_selftest_proves_the_stop_topic_and_stops_nothing(any_broker, stack):
    data, results = small(mqtt={"url": any_broker.url}), []
    api = connect(stack, data)
    prove_stop_path(from_data(data), lambda step, subject, ok, detail: results.append(ok))
    assert results == [True, True] and not api.obeyed


def test_selftest_finds_a_stop_topic_that_the_acl_hides(stack, need, tmp_path, monkeypatch):
    need("mosquitto")
    monkeypatch.setattr("chargectl.controller.bench.mqtt_stop_check._DELIVERY_S", 0.3)
    broker, results = with_acl(stack, tmp_path, f"topic read {ROOT}/sensors/#\ntopic write {ROOT}/#\n"), []
    prove_stop_path(from_data(small(mqtt={"url": broker.url})), lambda *result: results.append(result))
    assert [(ok, "readwrite" in detail) for _, _, ok, detail in results] == [(False, True)]


def test_telemetry_only_touches_no_topic_of_ours_and_uses_the_client_id(stack, need, tmp_path):
    need("mosquitto")
    broker = Mosquitto(tmp_path)
    broker.settings += f"\nlog_type all\nlog_dest file {tmp_path}/broker.log"
    stack.enter_context(broker)
    source = {"topic": "nodes/{id}", "format": "number", "unit": "mJ"}
    mqtt = {"url": broker.url, "telemetry_only": True, "client_id": "my-lab"}
    api = connect(run := stack.enter_context(ExitStack()), small(mqtt=mqtt, telemetry=[source]))
    stack.enter_context(Peer(broker)).publish("nodes/s1", "1")
    wait_for(api.intake.waiting)
    api.announce({"period": 1, "time": 0.0, "faults": [], "fault_lines": []})
    assert not api.faults()
    run.close()
    log = wait_for(lambda: "DISCONNECT from my-lab" in (text := Path("broker.log").read_text()) and text)
    assert ROOT not in log


def test_home_assistant_sees_each_change_at_once_and_loses_what_is_gone(make_lab, stack):
    data = hungry(mqtt={"home_assistant": True}, control={"period_s": 60, "stale_after_s": 180})
    lab = make_lab(data, world=None)
    spy = stack.enter_context(Peer(lab.broker, "homeassistant/#", f"{ROOT}/ha/#"))
    other = json.dumps({"origin": {"name": "chargectl"}, "availability_topic": "other", "components": {}})
    spy.publish("homeassistant/device/other/config", other, retain=True)

    def shows(state):
        return lab.wait(lambda: spy.payloads("/charger/c1")[-1:] == [state])

    daemon = lab.start()
    lab.next_periods(1)
    for command, state in (
        ("hold c1 on", b"ON"),
        ("stop", b"OFF"),
        ("resume", b"OFF"),
        ("hold c1 on", b"ON"),
    ):
        lab.ctl(*command.split())
        shows(state)
    daemon.end(signal.SIGTERM)
    shows(b"OFF")

    write(lab.config, lab.data | {key: lab.data[key][1:] for key in ("chargers", "sensors")})
    lab.start()
    lab.wait(lambda: len(spy.payloads("/chargectl_lab/config")) == 3)
    _, removal, last = (json.loads(config)["components"] for config in spy.payloads("/chargectl_lab/config"))
    assert removal["charger_c1"] == {"platform": "binary_sensor"} and "charger_c1" not in last
    assert [topic for topic, payload in spy.heard if not payload] == [
        "homeassistant/device/chargectl_lab_sensor_s1/config"
    ]
