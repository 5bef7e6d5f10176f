"""Messages that are well formed and still mislead: copies, backlogs, glitches, slow clocks and caches."""

import json
import socket
import threading

import pytest

import chargectl
from chargectl.config.load import from_data
from chargectl.config.schema import Mqtt
from chargectl.controller.daemon.intake import Intake
from chargectl.drivers.mqtt import Connection
from tests.servers import wait_for
from tests.testbeds import placed

WALL = 1_772_359_200
GATEWAY = {"topic": "gw/{id}", "field": "v", "unit": "V", "time_field": "t", "sequence_field": "n"}
STORE = {"capacity_mj": None, "capacitance_f": 0.1, "full_v": 3.3, "low_v": 1.0}


class Gateway:
    def __init__(self, **source):
        self.now = 0.0
        testbed = from_data(placed([(0, 0)], [(1, 0)], harvester=STORE, telemetry=[GATEWAY | source]))
        self.intake = Intake(testbed, lambda: self.now, lambda: WALL + self.now)

    def send(self, after_s=10, behind_s=0, **fields):
        self.now += after_s
        payload = json.dumps({"v": 1.5, "t": WALL + self.now - behind_s} | fields).encode()
        return self.intake.accept("gw/s1", payload)[0].kind

    def faults(self):
        return {kind.value: text for (kind, _), text in self.intake.faults().items()}


@pytest.mark.parametrize("unit", ["V", "charge"])
@pytest.mark.parametrize(
    ("counts", "last"),
    [
        ([7, 8, 8], "repeat"),
        ([0, 0, 0], "fresh"),
        ([0, 1, 0, 0], "fresh"),
        ([0, 1, 0, 1, 1], "repeat"),
        ([254, 255, 0, 0], "repeat"),
        ([40, 41, 42, 41], "repeat"),
        (["0x1a", "0x1b", "0x1b"], "repeat"),
    ],
)
def test_a_counter_that_has_advanced_shows_a_copy_with_a_new_time(unit, counts, last):
    gateway = Gateway(unit=unit)
    assert [gateway.send(n=count) for count in counts] == ["fresh"] * (len(counts) - 1) + [last]


@pytest.mark.parametrize("ahead_s", [0, 300])
def test_a_backlog_does_not_replace_the_newest_reading(ahead_s):
    gateway = Gateway()
    gateway.send(v=3.3, behind_s=-ahead_s)
    gateway.intake.take()
    assert [gateway.send(0.1, behind_s=age_s - ahead_s) for age_s in (30, 20, 10)] == ["old"] * 3
    assert gateway.intake.take() == []


@pytest.mark.parametrize("every_s", [1, 20])
@pytest.mark.parametrize("ahead_s", [50, 3600, 1e6])
def test_a_clock_that_is_set_back_costs_one_reading(ahead_s, every_s):
    gateway = Gateway()
    gateway.send(behind_s=-ahead_s)
    assert [gateway.send(every_s) for _ in range(3)] == ["old", "fresh", "fresh"]


def test_a_second_gateway_that_lags_is_not_taken_for_a_clock_set_back():
    gateway = Gateway()
    assert [gateway.send(1, behind_s=lag_s) for lag_s in (0, 5) * 4] == ["fresh", "old"] * 4


@pytest.mark.parametrize("missing", ["nan", "-nan", "NAN", "inf", "-Infinity", "-nan(ind)"])
def test_a_bare_nan_costs_only_its_own_field(missing):
    intake = Gateway().intake
    good, bad = f'{{"note": "nan", "temp":{missing}, "v": 1.5}}', f'{{"v": {missing}}}'
    assert [intake.accept("gw/s1", text.encode())[0].kind for text in (good, bad)] == ["fresh", "bad"]


@pytest.mark.parametrize("value", ["1500 millivolts", "1.5 VDC", "1500MV", "1.5 Volts"])
def test_a_message_spells_its_unit_as_a_table_does(value):
    gateway = Gateway()
    gateway.send(v=value)
    assert gateway.intake.take()[0][1] == pytest.approx(0.1125)


def test_a_clock_that_is_steadily_behind_is_named_with_its_cure():
    gateway = Gateway()
    assert [gateway.send(behind_s=1800 + jitter) for jitter in (0, 1, 0)] == ["old"] * 3
    assert "30 min" in gateway.faults()["clock"]
    assert "NTP" in gateway.faults()["clock"]


@pytest.mark.parametrize(("after_s", "ages_s"), [(0.1, [900, 880, 860, 840]), (10, [900, 910, 920, 930])])
def test_neither_a_backlog_nor_a_stuck_time_is_a_slow_clock(after_s, ages_s):
    gateway = Gateway()
    for count, age_s in enumerate(ages_s):
        gateway.send(after_s, behind_s=age_s, n=count)
    assert not gateway.faults()


def test_a_value_that_no_store_could_hold_is_a_fault_the_second_time():
    gateway = Gateway()
    gateway.send()
    gateway.send(v=65.5)
    assert not gateway.faults()
    gateway.send(v=65.5)
    assert list(gateway.faults()) == ["payload"]


def steps(volts, **control):
    """Whether the round is over after each reading, and the kinds of fault then."""
    data = placed([(0, 0)], [(1, 0)], harvester=STORE | {"consumption_uw": 20}, control=control)
    controller = chargectl.Controller(from_data(data), "wgp")
    for number, value in enumerate(volts):
        controller.hear("s1", at_s=20 * number, voltage_v=value)
        controller.period(at_s=20 * number)
        faults = {fault["kind"]: fault["text"] for fault in controller.status()["faults"]}
        yield controller.core.round_over(20 * number), faults


@pytest.mark.parametrize("goal", ["fill", "sustain"])
@pytest.mark.parametrize("glitch", [3.6, 3.3, 0.0, 0.4])
def test_one_glitch_ends_no_round_and_raises_no_fault(goal, glitch):
    volts = [1.5, 1.59, 1.67, glitch, 1.83, 1.9, 1.97]
    assert list(steps(volts, goal=goal)) == [(False, {})] * len(volts)


def test_a_wild_first_reading_ends_no_round():
    assert [over for over, _ in steps([6.5, 1.5])] == [False, False]


def test_a_second_reading_confirms_the_first():
    assert [over for over, _ in steps([1.5, 3.3, 3.3])] == [False, False, True]
    assert [list(faults) for _, faults in steps([1.5, 0.4, 0.4])] == [[], [], ["down"]]


def test_a_cached_value_is_said_never_to_have_changed():
    told = [faults for _, faults in steps([1.5] * 160, goal="fill")]
    assert "has not changed at all" in " ".join(told[12].values())
    assert "cached value" in " ".join(told[-1].values())


@pytest.mark.parametrize("model", ["coherent", "learned"])
@pytest.mark.parametrize("dead_periods", [0, 3])
def test_a_sensor_that_reports_often_is_not_doubted_for_a_few_periods_without_gain(model, dead_periods):
    controller = chargectl.Controller(from_data(placed([(0, 0)], [(1, 0)])), "wgp", model=model)
    for at_s in range(1, 20 * (dead_periods + 1) + 1):
        controller.hear("s1", at_s=at_s, energy_mj=1.0)
        if at_s % 20 == 0:
            assert controller.period(at_s=at_s).on == ["c1"]
    assert "unchanging" not in [fault["kind"] for fault in controller.status()["faults"]]


def broker_that_answers(connection_of, answer):
    """A broker for one client. `answer` gives the bytes that follow a subscription, or None to hang up."""
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with server.accept()[0] as peer, peer.makefile("rb") as stream:
                while head := stream.read(2):
                    body = stream.read(head[1])
                    if head[0] == 0x10:
                        peer.sendall(bytes([0x20, 2, 0, 0]))
                    elif head[0] != 0x82 or (more := answer(body[4:-1].decode())) is None:
                        return
                    else:
                        peer.sendall(bytes([0x90, 3, *body[:2], 0]) + more)

        threading.Thread(target=serve, daemon=True).start()
        connection = connection_of(Mqtt(url=f"mqtt://127.0.0.1:{server.getsockname()[1]}")).start()
        yield connection
        connection.close()


def test_a_broker_that_hangs_up_at_a_subscription_has_the_filter_named():
    ours = "chargectl/lab/sensors/+/energy"
    for connection in broker_that_answers(
        lambda settings: Connection(settings, ["gw/+", ours]), lambda topic: None if topic == ours else b""
    ):
        fault = wait_for(lambda: connection.fault)  # noqa: B023
        assert f"subscribed to ['{ours}']" in fault
        assert "telemetry_only" in fault
        assert "TLS" not in fault


def test_a_message_that_comes_once_for_each_filter_is_passed_on_once():
    heard, (ours, other) = [], (bytes([0x30, 7, 0, 4]) + topic + b"1" for topic in (b"gw/a", b"else"))
    for _ in broker_that_answers(
        lambda settings: Connection(settings, ["gw/+", "#"], lambda topic, *_: heard.append(topic)),
        lambda topic: (4 * ours + other) * (topic == "#"),
    ):
        wait_for(lambda: "else" in heard)
        assert heard == ["gw/a", "gw/a", "else"]
