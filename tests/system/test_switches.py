"""Modbus TCP, plugs and commands under the real commands."""

import json
import os
import signal
from pathlib import Path

import pytest

from chargectl.config.boards import Board
from chargectl.config.load import load
from chargectl.config.switches import Broker
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.serving import served
from chargectl.sim.stand_ins import stand_ins
from chargectl.sim.wire import TcpWire
from chargectl.sim.world import make_world
from tests.lab import CTL, ctl, hungry
from tests.rigs import ZIGBEE
from tests.servers import Peer, wait_for
from tests.testbeds import merged, placed, wired, write

REAL = {"on": ["touch", "was-run", "on"], "off": ["touch", "was-run"], "read": ["touch", "was-run"]}
_BOARDS = [
    {"id": "tcp", "driver": "waveshare", "port": "tcp://", "channels": 16},
    {"id": "tasmota", "driver": "tasmota", "topic": "real"},
    {"id": "gen1", "driver": "shelly-gen1", "topic": "real"},
    {"id": "gen2", "driver": "shelly-gen2", "topic": "real"},
    {"id": "mapped", "driver": "mqtt", "messages": ZIGBEE},
    {"id": "program", "driver": "command", "command": REAL},
]
BOARDS = [board | {"timeout_s": 5, "read_lag_s": 0} for board in _BOARDS]


def one_charger_each(boards, **changes):
    layout = placed([(n, 0) for n in range(len(boards))], [(2.5, 2)])
    settings = {key: value for key, value in hungry().items() if key in ("control", "harvester", "radio")}
    return wired(merged(merged(layout, settings), changes), *boards)


def test_sim_serve_emulates_every_switch_and_reaches_no_real_one(broker, stack, tmp_path):
    spy = stack.enter_context(Peer(broker, "#"))
    wait_for(spy.ready.is_set)
    real = stack.enter_context(TcpWire([make_emulator(Board(**BOARDS[0]))]))
    boards = [BOARDS[0] | {"port": f"tcp://127.0.0.1:{real.port}"}, *BOARDS[1:]]
    data = one_charger_each(boards, mqtt={"url": broker.url}, limits={"max_on_s": 1.9})
    write(tmp_path / "testbed.toml", data)
    result = ctl("sim", "serve", "--broker", broker.url, "--", CTL, "selftest", "--yes", "--json")
    results = json.loads(result.stdout)["results"]
    assert result.returncode == 0, result.stderr
    assert [r["ok"] for r in results if r["step"] in ("off", "channel", "end")] == [True] * 3 * len(BOARDS)
    assert "highest byte first" in next(r["detail"] for r in results if r["step"] == "masks")
    assert not real.received
    topics = {topic for topic, _ in spy.heard if not topic.startswith("chargectl/")}
    assert topics and all("chargectl-sim-" in topic for topic in topics) and not Path("was-run").exists()


def test_run_stop_and_an_off_from_the_note_reach_every_switch(make_lab, stack, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", "hush")
    lab = make_lab(world=None)
    rewritten, wires = stand_ins([Board(**each) for each in BOARDS], Broker(url=lab.broker.url))
    emulators = [stack.enter_context(wire).boards[0] for wire in wires]
    boards = [
        each.model_dump(exclude_unset=True, exclude_none=True, exclude={"broker"})
        for each in rewritten.values()
    ]
    mqtt = lab.data["mqtt"] | {"username": "lab", "password_env": "BROKER_PASSWORD"}
    data = one_charger_each(boards, mqtt=mqtt, store=lab.data["store"], http=lab.data["http"])
    write(lab.config, merged(data, {"control": {"planner": "all-on"}}))

    def powered():
        lab.peer.publish(f"{lab.root}/sensors/s1/energy", '{"energy_mj": 1}')
        return [any(emulator.coils) for emulator in emulators]

    daemon = lab.start()
    lab.wait(lambda: all(powered()), "every charger to come on")
    stopped = lab.ctl("stop", "--json")
    assert stopped.returncode == 0 and not any(powered())
    assert lab.ctl("resume").returncode == 0
    lab.wait(lambda: all(powered()), "every charger to come on again")
    daemon.end(signal.SIGKILL)
    for text in (lab.config.read_text(), "broken ["):
        lab.config.write_text(text)
        for emulator in emulators:
            emulator.switch(0, True)
        result = lab.ctl("off", "--json")
        assert result.returncode == 0 and not any(powered()), result.stderr
        assert set(json.loads(result.stdout)["off"]) == set(rewritten)
    notes = [path.read_text() for path in lab.folder.rglob("*.wiring.json")]
    assert notes and not any("hush" in note for note in notes)


@pytest.mark.parametrize("unplugged", [False, True])
def test_sim_serve_leaves_a_link_to_a_real_port_alone(broker, stack, unplugged):
    near, far = os.openpty()
    stack.callback(lambda: [os.close(near), os.close(far)])
    Path("rack").symlink_to(target := "/dev/ttyUSB99" if unplugged else os.ttyname(far))
    spy = stack.enter_context(Peer(broker, "#"))
    wait_for(spy.ready.is_set)
    write(Path("testbed.toml"), hungry(mqtt={"url": broker.url}))
    result = ctl("sim", "serve", "--", CTL, "listen", "--for", "0.5s")
    assert "s1" in result.stdout and not spy.heard
    assert str(Path("rack").readlink()) == target


def test_pretend_readings_end_when_a_real_port_takes_an_emulator_s_place(broker, stack, tmp_path):
    testbed = load(write(Path("testbed.toml"), hungry(mqtt={"url": broker.url})))
    spy = stack.enter_context(Peer(broker, "chargectl/+/sensors/s1/energy", "end"))
    wait_for(spy.ready.is_set)
    with served(testbed, make_world(testbed, "free", 0), 0, tmp_path) as (bench, _, in_place, connection, _):
        wait_for(lambda: in_place and spy.heard)
        Path("rack").unlink()
        Path("rack").symlink_to("/dev/ttyUSB99")
        bench.report(0, 0.123456)
        connection.publish("end", "")
        wait_for(lambda: spy.payloads("end"))
    assert not any(b"123.456" in payload for _, payload in spy.heard) and Path("rack").is_symlink()
