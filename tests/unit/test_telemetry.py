import json
import socket
import threading
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import Client

from chargectl.config.load import from_data
from chargectl.config.schema import Mqtt
from chargectl.drivers import mqtt
from chargectl.drivers.telemetry.powercast import AccessPoint, Packet
from chargectl.drivers.telemetry.reader import Reader
from chargectl.drivers.telemetry.sources import energy_topic
from tests.payloads import GATEWAYS
from tests.servers import Peer, wait_for
from tests.testbeds import placed

WALL = 1_772_359_200
OWN = "chargectl/lab/sensors/s1/energy"


def reader(*sources, **harvester):
    harvester = {"capacity_mj": 500, "capacitance_f": 0.1} | harvester
    return Reader(from_data(placed([(0, 0)], [(1, 0), (2, 0)], harvester=harvester, telemetry=list(sources))))


def read(reader, document, topic=OWN, retained=False, now=0):
    payload = document if isinstance(document, bytes) else json.dumps(document).encode()
    return reader.read(topic, payload, retained, now, WALL)[0]


@pytest.mark.parametrize(
    "unit, value", [("J", 0.2), ("mJ", "200"), ("uJ", 2e5), ("V", 2), ("mV", 2000), ("percent", 40)]
)
def test_units(unit, value):
    source = {"topic": "gw/+/all", "id_field": "d.name", "field": "d.Battery Volt (mV).0", "unit": unit}
    verdict = read(reader(source), {"d": {"name": "s2", "Battery Volt (mV)": [value]}}, "gw/7/all")
    assert (verdict.kind, verdict.sensor, verdict.energy_j) == ("fresh", 1, pytest.approx(0.2))


def test_received_power_is_added_up_but_not_across_a_long_silence():
    sums = reader(
        {"topic": "rssi/{id}", "format": "number", "unit": "dBm"}, threshold_uw=0, consumption_uw=1e-9
    )
    assert [read(sums, 0, "rssi/s1", now=now).energy_j * 1e3 for now in (0, 20, 9999)] == pytest.approx(
        [0, 5, 20]
    )


@pytest.mark.parametrize(
    "first, second, kind",
    [
        ({}, {}, "fresh"),
        ({"seq": 0}, {"seq": 0}, "repeat"),
        ({"seq": 9}, {"seq": 0}, "fresh"),
        ({"ts": WALL}, {"ts": WALL, "energy_mj": 2}, "fresh"),
        ({"ts": WALL}, {"ts": WALL}, "repeat"),
        ({"seq": 0}, {"seq": 0, "energy_mj": 2}, "fresh"),
        ({"seq": 0, "ts": WALL - 5}, {"seq": 0, "ts": WALL}, "fresh"),
        ({"seq": 0, "ts": WALL}, {"seq": 0, "ts": WALL, "energy_mj": 1.0}, "repeat"),
        ({"ts": WALL, "seq": 1}, {"ts": WALL, "seq": 2}, "fresh"),
        ({}, {"ts": (WALL - 600) * 1000}, "old"),
        ({}, {"ts": WALL + 9999}, "fresh"),
        ({"ts": "1970-01-01T00:00:05"}, {"ts": "1970-01-01T00:00:06Z"}, "fresh"),
        ({}, {"ts": "2026-03-01T01:00:00"}, "fresh"),
    ],
)
def test_what_is_fresh(first, second, kind):
    read(both := reader(), {"energy_mj": 1} | first)
    verdict = read(both, {"energy_mj": 1} | second)
    assert verdict.kind == kind and (verdict.age_s == 0 or kind == "old")


@pytest.mark.parametrize(
    "payload, reason",
    [
        (b'{"energy_mj": NaN}', "not a finite number"),
        (b'{"energy_mj": 1e999}', "not a finite number"),
        (b'{"energy_mj": "1_0"}', "not a finite number"),
        (b'{"energy_mj": true}', "not a finite number"),
        (b'{"energy_mj": "2.9V"}', "in V, where mJ is expected"),
        (b'{"voltage_v": "2.9 Hz"}', "not a finite number"),
        (b'{"energy_mj": 1' + b"0" * 5000 + b"}", "not JSON"),
        (b'{"energy_mj": -900}', "Check the unit"),
        (b'{"voltage_v": 2900}', "Check the unit"),
        (b'{"energy": 1}', "it has energy"),
        (b'{"energy_mj": 1, "x": ' + b"[" * 40 + b"]" * 40 + b"}", "limit of 32"),
        (b" " * 70_000, "limit of 65536"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_payloads_say_why(payload, reason):
    verdict = read(reader(), payload)
    assert verdict.kind == "bad" and reason in verdict.reason and verdict.energy_j is None


def test_the_traps_of_the_gateways():
    zigbee, topic = reader({"preset": "zigbee2mqtt"}), "zigbee2mqtt/s1"
    assert "cache" in read(zigbee, {"voltage": 2900}, topic).reason
    assert read(zigbee, {"voltage": 2900, "last_seen": "2026-02-01T10:00:00.123Z"}, topic).kind == "old"
    assert "volts" in read(zigbee, {"voltage": 2.9, "last_seen": WALL * 1000}, topic).reason
    assert read(zigbee, {"state": "online"}, "zigbee2mqtt/bridge").kind == "foreign"
    esphome, topic = reader({"preset": "esphome", "unit": "V"}), "lab/sensor/s1/state"
    assert [read(esphome, text, topic).kind for text in (b"nan", b"None", b"")] == [
        "bad",
        "absent",
        "foreign",
    ]
    assert read(esphome, b"2.91", topic, retained=True).kind == "retained"
    things = reader({"preset": "things-stack", "field": "v", "unit": "V"})
    assert "test uplink" in read(things, {"simulated": True}, "v3/app/devices/s1/up").reason


def test_senml_packs():
    senml = reader({"preset": "senml", "topic": "packs", "field": "level"})
    pack = [
        {"bn": "s1/", "bu": "%EL", "bv": 10, "n": "level", "v": 30, "t": -5},
        {"bn": "s2/", "bv": 0, "n": "level", "u": "%", "v": 0.5},
    ]
    verdicts = senml.read("packs", json.dumps(pack).encode(), False, 0, WALL)
    assert [(v.sensor, v.energy_j, v.age_s) for v in verdicts] == [(0, pytest.approx(0.2), 5), (1, 0.25, 0)]
    for more in ({"bver": 11}, {"must_": 1}, {"u": "Cel"}):
        assert read(senml, [pack[0] | more], "packs").kind == "bad"


@pytest.mark.parametrize("name", ["a/b", "+", "#1", "50%", "%2F", "é 1"])
def test_any_id_has_a_topic_of_its_own(name):
    data = placed([(0, 0)], [(1, 0)])
    data["sensors"][0]["id"] = name
    topic = energy_topic(testbed := from_data(data), name)
    assert topic.count("/") == 4 and not {"+", "#"} & set(topic)
    assert read(Reader(testbed), {"energy_mj": 1}, topic).kind == "fresh"


KEYS = st.sampled_from(
    [
        "energy_mj",
        "voltage_v",
        "power_mw",
        "ts",
        "seq",
        "voltage",
        "last_seen",
        "Time",
        "time",
        "object",
        "vcap",
        "n",
        "bn",
        "v",
        "bv",
        "t",
        "bt",
        "u",
        "bver",
    ]
)
VALUES = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(10**400), 10**400)
    | st.text(max_size=6)
    | KEYS
    | st.sampled_from(["V", "dBW", 2.9, "0001-01-01T00:00+23:00"])
)
DOCUMENTS = st.recursive(
    VALUES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=6),
    max_leaves=10,
)


@given(
    st.lists(
        st.binary(max_size=60) | DOCUMENTS.map(lambda document: json.dumps(document).encode()), max_size=8
    )
)
def test_no_payload_crashes_a_reader_or_gives_a_wild_energy(payloads):
    others = [
        {"format": "text", "field": 0, "unit": "V", "scale": 3},
        {"list_field": "object", "field": "v", "time_field": "t", "unit": "V"},
        {"id_field": "n", "field": "v", "unit": "dBm", "offset": -3},
        {"format": "senml", "unit": "V"},
        {"unit": "charge"},
    ]
    others = [source | {"topic": f"{n}/{{id}}"} for n, source in enumerate(others)]
    every = reader(*(gateway.source for gateway in GATEWAYS), *others, consumption_uw=1)
    for topic in (
        OWN,
        *(f"{n}/s1" for n in range(len(others))),
        *(gateway.topic.replace(gateway.device.lower(), "s1") for gateway in GATEWAYS),
    ):
        for verdict in (v for payload in payloads for v in every.read(topic, payload, False, 0, WALL)):
            assert verdict.kind != "fresh" or 0 <= verdict.energy_j <= 50


ACCESS_POINT = (
    b"\r\nPowercast Corporation\r\nVersion 1.1\r\n"
    b"\r\nPacket #99999 | Node   3 | TX ID  017   | Temp   72.5 F | Light   310 lx"
    b"\r\nTime 00:12:07 | dT 00:04 | RSSI  1.42mW | Humidity 41 % | Extrnl  987 mV\r\n"
    b"\r\nPacket #    0 | Node   1 | This mode not implemented\r\nTime 00:12:08 | dT 00:09\r\n"
    b"\r\nPacket #    1 | Node   0 | TX ID  ---   | Temp  ----- F | Light ----- lx"
    b"\r\nTime 00:12:09 | dT 01:30 | RSSI  --- mW | Humidity -- % | Extrnl    0 mV\r\n"
)


@given(st.binary(max_size=300), st.integers(1, 90))
def test_the_access_points_text_is_read_in_any_pieces_after_any_noise(noise, size):
    parser, data = AccessPoint(), noise + ACCESS_POINT
    packets = [
        packet for start in range(0, len(data), size) for packet in parser.feed(data[start : start + size])
    ]
    assert packets == [Packet(99999, 3, 1.42, 987), Packet(1, 0, None, 0)]


def test_a_connection_outlives_a_raising_callback_and_the_death_of_its_thread(broker, stack, monkeypatch):
    heard, connects = [], []
    connection = mqtt.Connection(
        Mqtt(url=broker.url), ["t"], lambda *message: 1 / heard.append(message), lambda: connects.append(1)
    )
    stack.callback(connection.start().close)
    peer = stack.enter_context(Peer(broker))
    wait_for(lambda: connects)
    peer.publish("t", "1")
    wait_for(lambda: heard)
    doomed = connection._client
    monkeypatch.setattr(doomed, "loop_misc", lambda: 1 / 0)
    wait_for(lambda: len(connects) == 2)
    peer.publish("t", "2")
    assert wait_for(lambda: heard[1:]) == [("t", b"2", False)] and isinstance(doomed, Client)


def test_the_queue_for_a_frozen_broker_is_bounded(broker, stack):
    connection = mqtt.Connection(Mqtt(url=broker.url, keepalive_s=600))
    assert not connection.publish("t", "while offline")
    stack.callback(connection.start().close)
    wait_for(connection.connected.is_set)
    broker.freeze()
    assert not all(connection.publish("t", "x" * 4000) for _ in range(5 * mqtt.MAX_QUEUED))


def test_a_refused_subscription_is_a_fault(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def refuse():
        with suppress(OSError), server.accept()[0] as client:
            client.recv(999)
            client.sendall(b"\x20\x02\x00\x00")
            client.sendall(b"\x90\x03" + client.recv(999)[2:4] + b"\x80")
            client.recv(999)

    threading.Thread(target=refuse, daemon=True).start()
    connection = mqtt.Connection(Mqtt(url=f"mqtt://127.0.0.1:{server.getsockname()[1]}"), ["secret"]).start()
    stack.callback(connection.close)
    assert "Check its ACL" in wait_for(lambda: connection.fault)


@pytest.mark.parametrize("missing", [{"voltage_v": 0}, {"voltage_v": 0.003}, {"energy_mj": 0}])
def test_a_fall_to_nothing_is_not_acted_on_until_the_last_good_reading_is_stale(missing):
    node, full = reader(), {"voltage_v": 3.1}
    sent = [missing, full, missing, full, missing, missing, missing, missing]
    kinds = [read(node, message, now=20 * number).kind for number, message in enumerate(sent)]
    assert kinds == ["fresh", "fresh", "absent", "fresh", "absent", "absent", "fresh", "fresh"]


@pytest.mark.parametrize("voltage", [0, 3])
def test_a_radio_node_cannot_speak_from_an_empty_store(voltage):
    verdict = read(
        reader({"preset": "zigbee2mqtt"}), {"voltage": voltage, "last_seen": WALL}, "zigbee2mqtt/s1"
    )
    assert verdict.kind == "bad" and "could not have spoken" in verdict.reason


def test_a_store_far_over_its_voltage_is_believed():
    assert read(reader(), {"voltage_v": 12}).energy_j == pytest.approx(7.2)


def test_an_uplink_with_no_frame_is_no_reading():
    things, topic = reader({"preset": "things-stack", "field": "v", "unit": "V"}), "v3/app/devices/s1/up"
    uplink = {"decoded_payload": {"v": 2.9}}
    assert read(things, {"uplink_message": uplink}, topic).kind == "absent"
    assert read(things, {"uplink_message": uplink | {"frm_payload": "C1Q="}}, topic).kind == "fresh"


def test_half_a_character_in_a_payload_can_still_be_shown():
    assert "a?, 😀" in read(reader(), rb'{"a\ud83d": 1, "\ud83d\ude00": 2}').reason.encode().decode()


def test_any_other_collapse_waits_for_a_second_reading():
    node = reader()
    kinds = [read(node, {"voltage_v": volts}, now=now).kind for now, volts in enumerate([3, 1, 3, 1, 1])]
    assert kinds == ["fresh", "absent", "fresh", "absent", "fresh"]
