"""Smart plugs through mosquitto, with the vendors' literal messages, and commands with real programs."""

import json
import os
import re
import tomllib
from pathlib import Path

import pytest

from chargectl.config.boards import Board
from chargectl.config.load import from_data
from chargectl.drivers.relays.bank import Bank
from chargectl.drivers.relays.driver import BoardError
from chargectl.drivers.relays.registry import DRIVERS, make_drivers
from chargectl.drivers.relays.selftest_trials import Trials
from tests.rigs import ZIGBEE, Rig, board, bus_for, off, settle
from tests.servers import Peer, wait_for
from tests.testbeds import ROOT, small, write

PAGE = (ROOT / "docs/switches.md").read_text()
EXAMPLES = {
    entry["id"]: entry
    for block in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    for entry in tomllib.loads(block)["boards"]
}


def scripted_plug(stack, broker, topics, answer):
    """A client of paho's own, which publishes what `answer` makes of each message."""
    peer = stack.enter_context(Peer(broker, *topics))

    def on_message(client, data, message):
        peer.heard.append((message.topic, message.payload.decode()))
        for topic, payload in answer(*peer.heard[-1]):
            client.publish(topic, payload)

    peer.client.on_message = on_message
    wait_for(peer.ready.is_set)
    return peer


def plug_driver(stack, broker, **settings):
    (driver,) = make_drivers([board(broker={"url": broker.url}, **settings)])
    stack.callback(driver.close)
    return driver


def test_tasmota_gets_its_timer_before_each_on_and_is_read_without_cancelling_it(stack, broker):
    results = {
        "PowerOnState": '{"PowerOnState":3}',
        "PulseTime1": '{"PulseTime1":{"Set":100,"Remaining":100}}',
        "STATE": '{"Time":"2024-01-01T00:00:00","Uptime":"0T01:00:00","POWER":"ON","Wifi":{"RSSI":80}}',
    }

    def answer(topic, payload):
        return [("lab/desk/stat/RESULT", results[name]) for name in results if topic.endswith(name)]

    peer = scripted_plug(stack, broker, ["lab/desk/cmnd/#"], answer)
    driver = plug_driver(stack, broker, driver="tasmota", topic="lab/desk/%prefix%")
    for seconds in (driver.board.lease_s, 11.9, 360):
        driver.pulse(0, seconds)
    driver.switch(0, True)
    assert list(driver.read()) == [{0: True}]
    sent = [f"{topic.removeprefix('lab/desk/cmnd/')} {payload}" for topic, payload in peer.heard]
    timers = [f"PulseTime1 {value}" for value in (100, 111, 460, 0)]
    ons = [line for timer in timers for line in ("PowerOnState ", timer, "POWER1 ON")]
    assert sent == [*ons, "PowerOnState ", "STATE "]


def test_tasmota_is_not_switched_on_if_it_does_not_take_the_timer(stack, broker):
    refusal = [("stat/desk/RESULT", '{"Command":"Unknown"}')]
    peer = scripted_plug(stack, broker, ["cmnd/desk/#"], lambda topic, payload: refusal)
    driver = plug_driver(stack, broker, driver="tasmota", topic="desk", timeout_s=0.1)
    with pytest.raises(BoardError):
        driver.pulse(0, 10)
    driver.switch(0, False)
    wait_for(lambda: len(peer.heard) == 3)
    assert peer.heard[2] == ("cmnd/desk/POWER1", "OFF")


def test_shelly_gen2_is_told_when_to_flip_back_and_only_the_answer_to_our_question_counts(stack, broker):
    def answer(topic, payload):
        request = json.loads(payload)
        late = {"id": request["id"] - 1, "result": {"id": 0, "output": False}}
        result = {"was_on": False} if request["method"] == "Switch.Set" else {"id": 0, "output": True}
        replies = [late, {"id": request["id"], "src": "shellyplus1-a8", "result": result}, late]
        return [(f"{request['src']}/rpc", json.dumps(reply)) for reply in replies]

    peer = scripted_plug(stack, broker, ["shellyplus1-a8/rpc"], answer)
    driver = plug_driver(stack, broker, driver="shelly-gen2", topic="shellyplus1-a8", timeout_s=5)
    driver.pulse(0, driver.board.lease_s)
    assert list(driver.read()) == [{0: True}]
    assert [(call["method"], call["params"]) for call in (json.loads(text) for _, text in peer.heard)] == [
        ("Switch.GetConfig", {"id": 0}),
        ("Switch.Set", {"id": 0, "on": True, "toggle_after": 10}),
        ("Switch.GetConfig", {"id": 0}),
        ("Switch.GetStatus", {"id": 0}),
    ]


@pytest.mark.parametrize("setting", [1, 2, 3, 4, 5])
def test_a_tasmota_that_is_set_to_come_on_by_itself_gets_no_on_and_is_not_called_off(stack, broker, setting):
    results = {"PowerOnState": {"PowerOnState": setting}, "PulseTime1": {"PulseTime1": {"Set": 0}}}

    def answer(topic, payload):
        return [("stat/desk/RESULT", json.dumps(results.get(topic.split("/")[2], {"POWER": "OFF"})))]

    peer = scripted_plug(stack, broker, ["cmnd/desk/#"], answer)
    driver = plug_driver(stack, broker, driver="tasmota", topic="desk", lease_s=10 * (setting != 3))
    with pytest.raises(BoardError, match=f"PowerOnState {setting}"):
        driver.pulse(0, 10)
    assert "PowerOnState 0" in off(driver.board).reason
    assert ("cmnd/desk/POWER1", "ON") not in peer.heard
    timers = {payload for topic, payload in peer.heard if "PulseTime" in topic}
    assert timers == ({"0"} if setting == 5 else set())


@pytest.mark.parametrize(
    "config, status, told",
    [
        ({"auto_on": True, "auto_on_delay": 60.0}, {}, "auto_on"),
        *(({"initial_state": s}, {}, "after a power cut") for s in ("on", "restore_last", "match_input")),
        ({"auto_on": False}, {"timer_started_at": 1797627060.5, "timer_duration": 60.0}, "a timer running"),
    ],
)
def test_a_shelly_that_will_come_on_by_itself_is_not_called_off(stack, broker, config, status, told):
    results = {"Switch.GetConfig": config, "Switch.GetStatus": {"output": False} | status, "Switch.Set": {}}

    def answer(topic, payload):
        request = json.loads(payload)
        reply = {"id": request["id"], "result": {"id": 0} | results[request["method"]]}
        return [(f"{request['src']}/rpc", json.dumps(reply))]

    scripted_plug(stack, broker, ["plug/rpc"], answer)
    assert told in off(board(driver="shelly-gen2", topic="plug", broker={"url": broker.url})).reason


@pytest.mark.parametrize("held_up", [False, True])
def test_shelly_gen1_is_asked_to_update_and_overpower_is_off(stack, broker, monkeypatch, held_up):
    """One off is sent, even if a busy host holds up the caller while the port's thread runs."""
    root = "shellies/shellyplug-s-C18B12"
    state = [(f"{root}/relay/0", "overpower")]
    topics = [f"{root}/command", f"{root}/relay/0/command"]
    peer = scripted_plug(stack, broker, topics, lambda topic, payload: state * (payload == "update"))
    each = board(driver="shelly-gen1", topic="shellyplug-s-C18B12", broker={"url": broker.url})
    if held_up:
        close = Bank.close
        monkeypatch.setattr(Bank, "close", lambda bank: wait_for(lambda: peer.heard) and close(bank))
    assert off(each).state == "confirmed" and peer.heard == [(topics[1], "off"), (topics[0], "update")]


def test_a_retained_state_confirms_nothing_and_no_command_is_retained(stack, broker):
    rig = Rig(stack, board(driver="tasmota", topic="desk"), broker=broker)
    assert rig.switch([True])[0].power == (True,)
    rig.wire.unplug()
    latecomer = stack.enter_context(Peer(broker, "#"))
    wait_for(latecomer.ready.is_set)
    latecomer.publish(f"stat/{rig.board.topic}/POWER", "OFF", retain=True)
    assert [payload for _, payload in wait_for(lambda: latecomer.heard)] == [b"OFF"]
    assert "no answer" in off(rig.board.model_copy(update={"timeout_s": 0.1})).reason


@pytest.mark.parametrize(
    "settings",
    [
        {"driver": "tasmota", "topic": "a"},
        {"driver": "shelly-gen2", "topic": "a"},
        {"driver": "mqtt", "messages": ZIGBEE},
    ],
    ids=lambda settings: settings["driver"],
)
def test_when_the_broker_dies_the_off_fails_and_the_default_lease_ends_by_itself(stack, broker, settings):
    rig = Rig(stack, board(**settings, timeout_s=1.0), broker=broker)
    assert rig.switch([True])[0].power == (True,)
    broker.kill()
    outcome = rig.switch([False])[0].off_outcome
    assert outcome.failed and "broker" in outcome.reason and rig.emulator.coils == [True]
    rig.wire.unplug()
    rig.emulator.tick(rig.emulator.now + 10)
    assert rig.emulator.coils == [False]


def test_a_plug_with_no_state_topic_is_written_off_and_unconfirmed(stack, broker):
    rig = Rig(stack, board(driver="mqtt", messages={"command_topic": "plug/set"}), broker=broker)
    rig.emulator.switch(0, True)
    assert off(rig.board).state == "unconfirmed"
    wait_for(lambda: not rig.emulator.coils[0])


def test_selftest_finds_that_a_gen1_has_no_auto_off(stack, broker):
    rig = Rig(stack, board(driver="shelly-gen1", topic="a", lease_s=0.5), broker=broker)
    rig.emulator.board = rig.board.model_copy(update={"lease_s": None})
    assert Trials(rig.bus, lambda: False).renewal("rack", 0, rig.driver.trial_pulse_s()) == "endless"


def install(monkeypatch, name, script):
    Path(name).write_text(f"#!/bin/sh\n{script}\n")
    Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")


# Each keeps a channel's state in a file, and prints it in the form of the real program.
TOOLS = {
    "hid": {"usbrelay": 'if [ $# = 1 ]; then echo "$1" > "${1%=*}.state"; else cat BITFT_?.state; fi'},
    "pi": {
        "pinctrl": "if [ $1 = get ]; then cat $2.state; else [ $4 = dh ] && v=hi || v=lo\n"
        'echo "$2: op $4 pd | $v // GPIO$2 = output" > $2.state; fi'
    },
    "pdu": {
        "snmpset": '[ $3 = hush ] && echo $7 > "x$5.state"',
        "snmpget": '[ $4 = hush ] && cat "x$6.state"',
    },
}


@pytest.mark.parametrize("name", TOOLS)
def test_the_commands_in_the_docs(stack, monkeypatch, name):
    for program, script in TOOLS[name].items():
        install(monkeypatch, program, script)
    Path("pdu-community").write_text("hush\n")
    (each,) = from_data(small(boards=[EXAMPLES[name]])).boards
    monkeypatch.chdir("/")
    bus = bus_for(stack, each)
    for wanted in ((False, True), (True, False)):
        (report,) = settle(bus, wanted)
        assert report.power == wanted and report.read_back
    assert off(each).state == "confirmed" and "hush" not in each.model_dump_json()


def command(**commands):
    return board(
        driver="command", timeout_s=commands.pop("timeout_s", 5.0), command={"on": ["true"]} | commands
    )


def test_no_shell_sees_a_commands_arguments():
    assert off(command(off=["touch", "a b; touch c", "$HOME"])).state == "unconfirmed"
    assert {path.name for path in Path().iterdir()} == {"a b; touch c", "$HOME"}


def test_a_command_that_hangs_is_killed_with_its_children(monkeypatch):
    install(monkeypatch, "slow", "sleep 60 & echo $! >> children; wait")
    assert "did not end within 0.2 s" in off(command(off=["slow"], timeout_s=0.2)).reason

    def has_ended(child):
        try:
            return Path(f"/proc/{child}/stat").read_text().split()[2] == "Z"
        except OSError:
            return True

    wait_for(lambda: all(map(has_ended, Path("children").read_text().split())))


@pytest.mark.parametrize(
    "commands, told",
    [
        ({"off": ["no-such-program"]}, "no-such-program cannot be run"),
        ({"off": ["ls", "{password}"], "password_env": "SECRET"}, "exit code 2"),
        ({"off": ["true", "{password}"], "password_env": "UNSET"}, "UNSET is empty or unset"),
        ({"off": ["true"], "read": ["echo", "maybe"]}, "neither on nor off ('maybe')"),
        ({"off": ["true"], "read": ["printf", "on\\noff"]}, "both on and off"),
        ({"off": ["true"], "read": ["echo", "ON"]}, "stays on"),
    ],
)
def test_a_command_that_fails_or_cannot_tell_is_never_off(monkeypatch, commands, told):
    monkeypatch.setenv("SECRET", "hush")
    reason = off(command(**commands)).reason
    assert told in reason and "hush" not in reason


def test_the_driver_in_the_docs_needs_nothing_but_its_switch(stack, tmp_path, monkeypatch):
    page = (ROOT / "docs/architecture.md").read_text()
    (code,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "(Driver)" in block]
    (tmp_path / "files_driver.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(DRIVERS.built_in, "files", "files_driver:Files")
    each = Board(id="a", driver="files", channels=2, options={"files": ["one", "two"]})
    settle(bus_for(stack, each), [False, True])
    assert [Path(name).read_text() for name in ("one", "two")] == ["0", "1"]
    assert off(each).state == "unconfirmed" and Path("two").read_text() == "0"


@pytest.mark.parametrize(
    "entry, told",
    [
        ({"driver": "tasmota"}, "the plug's name"),
        ({"driver": "tasmota", "topic": "#"}, "no + or #"),
        ({"driver": "tasmota", "topic": "a", "port": "/dev/ttyUSB0"}, "means nothing"),
        ({"driver": "tasmota", "topic": "a", "broker": {"url": "mqtt://u:hush@h"}}, "holds a password"),
        ({"driver": "tasmota", "topic": "a", "broker": {"ulr": "x"}}, "url"),
        ({"driver": "mqtt"}, "needs a command_topic"),
        ({"driver": "mqtt", "messages": {"command_topic": "a", "state_topic": "a"}}, "confirm ourselves"),
        ({"driver": "mqtt", "messages": {"command_topic": "a"}, "channels": 2}, "{channel}"),
        ({"driver": "mqtt", "messages": ZIGBEE, "lease_s": 0}, "is 0"),
        ({"driver": "command", "command": {"on": "relay on", "off": [[1]]}}, "one word in each string"),
        ({"driver": "command", "command": {"on": ["a"], "off": ["a"]}}, "toggle"),
        ({"driver": "command", "command": {"on": ["a"], "off": ["b"], "on_pattern": "("}}, "regular expr"),
        ({"driver": "command", "command": {"on": ["a"], "off": ["b"]}, "lease_s": 5}, "with a timer"),
        (
            {"driver": "command", "command": {"on": ["a", "http://u:hush@h"], "off": ["b"]}},
            "holds a password",
        ),
        ({"driver": "lcus", "port": "tcp://host"}, "socket://"),
        ({"driver": "modbus", "port": "/dev/ttyUSB0", "unit": 0}, "1 or more"),
    ],
)
def test_a_wrong_entry_is_explained(run, tmp_path, entry, told):
    write(tmp_path / "testbed.toml", small(boards=[{"id": "a"} | entry]))
    result = run("check")
    assert result.code == 2 and told in result.err and "hush" not in result.err


def test_a_plug_with_no_lease_is_warned_of(run, tmp_path):
    write(tmp_path / "testbed.toml", small(boards=[{"id": "a", "driver": "shelly-gen1", "topic": "a"}]))
    result = run("check")
    assert result.code == 0 and "has no lease_s" in result.err + result.out


RETAINED_ONS = [
    ({"driver": "tasmota", "topic": "desk"}, "cmnd/desk/Power", "1"),
    ({"driver": "shelly-gen1", "topic": "desk"}, "shellies/desk/relay/0/command", "on"),
    ({"driver": "shelly-gen2", "topic": "desk"}, "desk/command/switch:0", "on"),
    ({"driver": "mqtt", "messages": {"command_topic": "desk/set"}}, "desk/set", "ON"),
]


def retained_on(stack, broker):
    peer = stack.enter_context(Peer(broker, "#"))
    wait_for(peer.ready.is_set)
    peer.publish("end", "")
    wait_for(lambda: peer.payloads("end"))
    return dict(peer.heard[:-1])


@pytest.mark.parametrize("settings, topic, payload", RETAINED_ONS, ids=lambda each: str(each)[:24])
def test_an_off_clears_a_retained_on_and_nothing_else(stack, broker, settings, topic, payload):
    others = {"cmnd/desk/TelePeriod": b"60", "cmnd/desk/POWER2": b"OFF"}
    peer = stack.enter_context(Peer(broker))
    for each in (others | {topic: payload}).items():
        peer.publish(*each, retain=True)
    assert not off(board(broker={"url": broker.url}, status="silent", **settings)).failed
    assert retained_on(stack, broker) == others


@pytest.mark.parametrize("word, told", [("ON\0", "stays on"), ("\xffN", "neither on nor off")])
def test_a_stuck_switch_is_not_called_off_however_it_spells_its_state(stack, broker, word, told):
    scripted_plug(stack, broker, ["desk/set"], lambda topic, payload: [("desk/state", word)])
    messages = {"command_topic": "desk/set", "state_topic": "desk/state"}
    assert told in off(board(driver="mqtt", messages=messages, broker={"url": broker.url})).reason
