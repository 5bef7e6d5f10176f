"""The shapes that gateways send: several sensors, lists, text, raw counts, SenML's names, and gaps."""

import json

import pytest

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.controller.daemon.intake import Intake
from chargectl.drivers.telemetry.reader import Reader
from tests.testbeds import placed

WALL = 1_772_359_200
OWN = "chargectl/lab/sensors/s1/energy"
P2110B = {"preset": "p2110b", "capacitance_f": 0.05}
TASMOTA = {"preset": "tasmota", "field": "INA219.Voltage", "unit": "V"}
VOLTS = {"topic": "t/{id}", "field": "v", "unit": "V"}


def make_testbed(*sources, harvester=None):
    data = placed([(0, 0)], [(1, 0), (2, 0)], telemetry=list(sources))
    return from_data(data | {"harvester": harvester or {"capacitance_f": 2, "full_v": 3}})


def encoded(message):
    return (message if isinstance(message, str) else json.dumps(message)).encode()


def read(reader, message, topic="t/s1"):
    return reader.read(topic, encoded(message), retained=False, now=0, wall=WALL)


def volts(verdicts):
    """By sensor, of stores of 2 F."""
    return {v.sensor: round(v.energy_j**0.5, 6) for v in verdicts if v.kind == "fresh"}


class Listener:
    """The daemon's intake, on a clock of our own."""

    def __init__(self, *sources, harvester=None):
        self.now = 0.0
        self.intake = Intake(make_testbed(*sources, harvester=harvester), lambda: self.now)

    def hear(self, message, topic="t/s1"):
        self.intake.on_message(topic, encoded(message), False)
        return self.intake.take()


def test_every_matching_entry_is_applied_and_a_sensor_takes_the_first_with_its_value():
    meters = [
        TASMOTA | {"topic": "tele/plug/SENSOR", "sensor": sensor, "field": f"{meter}.Voltage"}
        for sensor, meter in (("s1", "INA219-1"), ("s2", "INA219-2"), ("s1", "SPARE"))
    ]
    reader, topic = Reader(make_testbed(TASMOTA, *meters)), "tele/plug/SENSOR"
    message = {"INA219-1": {"Voltage": 2.1}, "INA219-2": {"Voltage": 2.2}, "SPARE": {"Voltage": 1.5}}
    both = read(reader, message, topic)
    assert len(both) == 2 and volts(both) == {0: 2.1, 1: 2.2}
    one = read(reader, message | {"INA219-1": {}, "INA219-2": {"Voltage": "?"}}, topic)
    assert volts(one) == {0: 1.5} and one[1].kind == "bad"


ROWS = [{"id": "s1", "v": 2.1}, {"id": "gateway"}, {"id": "s2", "v": 2.2}, {"id": "s2", "v": None}, 7]
TIMED = [{"id": "s1", "v": 2.1, "t": "2026-03-01T10:00:09"}, {"id": "s1", "v": 1, "t": "2026-03-01T10:00:01"}]


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"id_field": "id"}, ROWS),
        ({"id_field": "id", "time_field": "t"}, [*TIMED, ROWS[2]]),
        ({"id_field": "id", "list_field": "data.all"}, {"id": "gateway", "data": {"all": ROWS}}),
        ({"id_field": "id", "list_field": "all", "preset": "chirpstack"}, {"object": {"all": ROWS}}),
        ({"list_field": "tags"}, {"tags": {"s1": {"v": 2.1}, "s2": {"v": 2.2}}}),
        ({"format": "text", "id_field": 0, "field": 1}, "id,volts\r\ns1,2.1\r\n\r\ns2,2.2V\r\n"),
    ],
)
def test_a_list_of_readings(keys, message):
    reader = Reader(make_testbed(VOLTS | {"topic": "t/+"} | keys))
    assert volts(read(reader, message, "t/gateway")) == {0: 2.1, 1: 2.2}


def test_in_a_list_a_row_shares_the_time_around_it_and_spoils_no_other():
    reader = Reader(make_testbed(VOLTS | {"id_field": "id", "list_field": "all", "time_field": "t"}))
    rows = [{"id": "s1", "v": 2}, {"id": "s2", "v": "?"}, *({"id": f"x{n}", "v": 1} for n in range(50))]
    verdicts = read(reader, {"t": WALL - 600, "all": rows})
    assert [v.kind for v in verdicts] == ["old", "bad", "foreign"] and "and 45 more" in verdicts[2].reason
    assert "limit of 4096" in read(reader, {"all": [0] * 5000})[0].reason
    assert "tells them apart" in read(Reader(make_testbed(VOLTS)), [{"v": 2.9}, {"v": 21.5}])[0].reason


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"scale": 0.005, "offset": 0.41}, {"v": 500}),
        ({"scale": -10, "offset": 3000, "unit": "mV"}, {"v": 9}),
        ({"scale": 2}, {"v": "1.455 V"}),
        ({}, {"v": "2.91V"}),
        ({}, {"v": "2910 mV"}),
        ({"unit": "J"}, {"v": "8468100 \N{MICRO SIGN}J"}),
        ({"format": "number"}, "2.91v\r\n"),
        ({"format": "text", "field": 1}, "7,2.91,21.5\0"),
        ({"format": "text", "field": 1, "delimiter": ";"}, "7;2,91;21,5"),
        ({"format": "text", "field": 1, "delimiter": " "}, "7   2.91 V"),
        ({"format": "text", "field": 1, "delimiter": "#"}, "7,8#2.91"),
        ({"format": "text"}, "t=21.5C, v=2.91V"),
        ({"format": "text", "delimiter": " "}, "t: 21.5 v: 2.91"),
        ({"format": "senml", "scale": 0.01}, [{"n": "v", "u": "count", "bv": 200, "v": 91}]),
    ],
)
def test_counts_dividers_suffixes_and_text(keys, message):
    assert volts(read(Reader(make_testbed(VOLTS | keys)), message)) == {0: 2.91}


def record(name, value, unit="V"):
    return {"n": name, "u": unit, "v": value}


CAP, SOLAR = record("voltage", 0.9), record("solar_voltage", 3)
BY_NAME = {"preset": "senml", "topic": "t/{id}", "field": "voltage"}


@pytest.mark.parametrize(
    "keys, pack",
    [
        ({}, [CAP, SOLAR]),
        ({}, [SOLAR | {"bn": "urn:dev:7:"}, CAP]),
        ({}, [record("s1:voltage", 0.9), record("s1:solar/voltage", 3), record("s2:voltage", 3)]),
        ({"field": "cap_voltage"}, [record("cap_voltage", 0.9), record("overvoltage", 3)]),
        ({"topic": "t/+"}, [CAP | {"bn": "s1:"}, SOLAR]),
        ({"unit": "percent"}, [record("voltage", 9, "%EL"), record("voltage", 3)]),
        ({"field": "", "unit": "V"}, [record("a", 900, "mV"), record("b", 3, "A")]),
        ({"field": "", "unit": "V", "topic": "t/+"}, [record("s1:cap", 0.9)]),
        (
            {"field": "", "unit": "percent", "topic": "t/+"},
            [{"bn": "s1", "bu": "%RH", "v": 20}, {"u": "%EL", "v": 9}, {"u": "%", "v": 1}],
        ),
    ],
)
def test_senml_takes_the_exact_name_or_the_record_in_the_unit(keys, pack):
    assert volts(read(Reader(make_testbed(BY_NAME | keys)), pack)) == {0: 0.9}


def test_senml_refuses_to_guess_within_a_pack_or_across_packs():
    def kinds(*packs, **keys):
        reader = Reader(make_testbed(BY_NAME | keys))
        return [read(reader, pack)[0].kind for pack in packs]

    cap = record("cap_voltage", 0.9)
    reason = read(Reader(make_testbed(BY_NAME)), [cap, SOLAR])[0].reason
    assert 'it has "cap_voltage" (V), "solar_voltage" (V)' in reason
    assert kinds([CAP, SOLAR], field="", unit="V") == ["bad"]
    assert kinds([CAP, record("voltage", 9, "%EL")]) == ["bad"]
    assert kinds([CAP], [SOLAR], [CAP]) == ["fresh", "absent", "fresh"]
    assert kinds([CAP | {"v": None}, SOLAR]) == ["absent"]


@pytest.mark.parametrize(
    "source, topic, message",
    [
        ({"preset": "zigbee2mqtt"}, "zigbee2mqtt/s1", {"battery": None, "voltage": None, "linkquality": 54}),
        ({"preset": "things-stack", "field": "v", "unit": "V"}, "v3/a/devices/s1/up", {"uplink_message": {}}),
        (
            {"preset": "chirpstack", "field": "v", "unit": "V"},
            "application/a/device/s1/event/up",
            {"fPort": 0},
        ),
        (BY_NAME, "t/s1", [record("temperature", 21, "Cel")]),
        (VOLTS | {"format": "text"}, "t/s1", "booted"),
        (VOLTS, OWN, {"energy_mj": None}),
    ],
)
def test_a_message_without_the_value_is_no_fault(source, topic, message):
    lab = Listener(source)
    assert not lab.hear(message, topic) and not lab.intake.faults()
    assert lab.intake.counts()["absent"] == 1 and lab.intake.counts()["bad"] == 0


def test_a_missing_field_is_pointed_out_only_while_there_is_no_reading_and_hides_no_fault():
    lab, topic = Listener(TASMOTA), "tele/s1/SENSOR"
    lab.hear({"INA219": {"voltage": 2.5}}, topic)
    assert 'did you mean "INA219.voltage"?' in lab.intake.how_heard()[0]["problem"]
    lab.hear({"INA219": {"Voltage": 2.5}}, topic)
    lab.hear({"ANALOG": {"A0": 5}}, topic)
    assert "problem" not in lab.intake.how_heard()[0]
    lab.now += 1001
    assert "it has ANALOG.A0" in lab.intake.how_heard()[0]["problem"]
    lab.hear({"INA219": {"Voltage": "?"}}, topic)
    lab.hear({}, topic)
    assert list(lab.intake.faults()) == [("payload", "s1")]


@pytest.mark.parametrize(
    "keys, readings, used",
    [
        ({"preset": "tasmota"}, "1 1", 0),
        ({"preset": "tasmota"}, "0 0 1 1", 3),
        ({}, "1 1 1 1", 2),
        ({}, "1.0 1.1 1.2 1.2 1.2", 4),
        ({"unit": "mV"}, "1000 1100 1200 1200 1200", 4),
        ({"scale": 0.3}, "4 4 4", 2),
        ({"preset": "tasmota"}, "1.000 1.000 1.000 1.000", 4),
        ({"preset": "tasmota"}, "0 0 0 0", 4),
        ({"preset": "tasmota"}, "2 2 2 2", 4),
        ({}, "1.0 1.0 1.0 1.0", 4),
        ({}, "1.2 1.2 1.2 1.2", 4),
        ({}, "0.98 1 1 1 1", 5),
        ({}, "1.22 1.23 1.24 1.24 1.24 1.24", 6),
        ({"unit": "mV"}, "1000 1000 1000 1000", 4),
    ],
)
def test_a_coarse_voltage_is_a_named_fault_and_a_steady_one_is_not(keys, readings, used):
    lab = Listener(VOLTS | keys, harvester=P2110B)
    taken = [bool(lab.hear(f'{{"v": {value}}}')) for value in readings.split()]
    assert taken == [n < used for n in range(len(taken))]
    if used < len(taken):
        assert (
            "VoltRes 3" in lab.intake.faults()["coarse", "s1"]
            and "too coarse" in lab.intake.how_heard()[0]["problem"]
        )
        assert lab.hear(f'{{"v": {float(readings.split()[-1]):.3f}}}')
    assert not lab.intake.faults()


def test_a_packet_is_a_full_store_and_then_a_spent_one_both_dated_at_the_packet():
    lab = Listener({"topic": "t/{id}", "unit": "charge"}, harvester=P2110B)
    full, spent = (pytest.approx(0.025 * level**2) for level in (1.25, 1.02))
    assert lab.hear({"temperature": 21}) + lab.intake.take() == [(0, full, 0)] * 2
    lab.now = 20
    assert not lab.intake.waiting()
    lab.now = 25
    assert lab.intake.waiting() == [0] and lab.intake.take() == [(0, spent, 0)]
    assert lab.hear({"temperature": 21}) + lab.intake.take() == [(0, full, 25)] * 2
    lab.now = 999
    assert lab.intake.take() == [(0, spent, 25)]
    assert not lab.intake.take() and not lab.hear({"charged": False}, OWN)
    woken = lab.hear({"charged": True}, OWN) + lab.intake.take()
    assert woken == [(0, full, 999)] * 2
    lab.now = 1999
    assert lab.hear({"energy_mj": 5}, OWN) + lab.intake.take() == [(0, 0.005, 1999)]


@pytest.mark.parametrize(
    "keys, told",
    [
        ({"sensor": "s1"}, 'whole topic: "t/my-device"'),
        ({"topic": "t", "sensor": "s11"}, 'Did you mean "s1"'),
        ({"topic": "t", "sensor": "s1", "id_field": "id"}, "Keep one"),
        ({"scale": 0}, "every reading would be the same"),
        ({"scale": 2, "unit": "charge"}, "Remove scale"),
        ({"delimiter": ";"}, 'format = "text"'),
        ({"format": "text", "list_field": "all"}, "only for JSON"),
    ],
)
def test_an_entry_that_cannot_work_is_refused(keys, told):
    with pytest.raises(InputError, match=told):
        make_testbed(VOLTS | keys)


@pytest.mark.parametrize(
    "key, names", [("name", ["vcap", "temperature"]), ("channel", [1, 2]), ("measurementId", [1, 2])]
)
def test_rows_about_different_things_are_refused_until_where_chooses(key, names):
    rows = [
        {key: name, "v": value, "t": 1.8e9 + value} for name, value in zip(names, [2.91, 4.5], strict=True)
    ]
    source = VOLTS | {"time_field": "t"}
    (refused,) = read(Reader(make_testbed(source)), rows)
    assert refused.kind == "bad" and f'where = {{ "{key}"' in refused.reason
    assert read(Reader(make_testbed(source)), [rows[0] | {"v": None}, rows[1]])[0].kind == "bad"
    reader = Reader(make_testbed(source | {"where": {key: names[0]}}))
    assert volts(read(reader, rows)) == {0: 2.91}
    assert read(reader, rows[1])[0].kind == "absent"


def test_text_is_split_only_where_the_entry_says():
    (outcome,) = read(Reader(make_testbed(VOLTS | {"format": "text", "field": 1})), "7;2,91")
    assert outcome.kind == "bad" and "`delimiter`" in outcome.reason
