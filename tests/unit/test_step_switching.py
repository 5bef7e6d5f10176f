"""Switching phase steps: the file, the interlock's rules, and the drivers."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from chargectl.config.boards import Wiring
from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.controller.core.events import BoardReport, Conditions, Hold, PeriodBegan, Tick
from chargectl.controller.core.interlock import Reason
from chargectl.controller.core.messages import Proposal
from chargectl.controller.core.relay_states import OFF, ON, UNKNOWN_STEP
from chargectl.drivers.relays.bus import buses
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests import rigs
from tests.rig import Rig
from tests.testbeds import ROOT, small, wired, write

RACK = {"id": "rack", "driver": "lcus", "port": "rack", "gap_s": 0.0, "timeout_s": 5, "read_lag_s": 0}
EXAMPLES = [
    tomllib.loads(block.partition("```")[0])
    for block in (ROOT / "docs/phase-steps.md").read_text().split("```toml")[1:]
]
RADIOS = {board["driver"]: board for example in EXAMPLES for board in example.get("boards", [])}


def with_first(**keys):
    data = wired(small(), RACK)
    data["chargers"][0] |= keys
    return data


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"phase_steps": 17}, "less than or equal to 16"),
        ({"phase_steps": 4, "phase_channels": [5]}, "should list 2 for 4 steps"),
        ({"phase_steps": 2, "phase_channels": [2]}, '"c2" is already on channel 2'),
        ({"phase_steps": 4, "phase_channels": [5, 5]}, 'the phase step of "c1" is already on channel 5'),
        ({"phase_steps": 2, "phase_channels": [9]}, "has only 8 channels"),
        ({"phase_steps": 2, "phase_channels": [0.5]}, "should be a list of channels"),
        ({"phase_steps": 2, "phase_channels": [5], "phase_board": "rak"}, 'no board "rak"'),
        ({"phase_channels": [5]}, "phase_steps: is missing"),
    ],
)
def test_wrong_wiring_is_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        from_data(with_first(**keys))


def test_steps_come_from_a_table_and_need_wiring_only_to_run(run, tmp_path):
    Path("c.csv").write_text(
        "id,x,y,board,channel,Phase steps,phase_channels\na,0,0,rack,1,4,5 6\nb,6,0,rack,2,2,\n"
    )
    config = write(
        tmp_path / "t.toml", wired(small(), RACK) | {"chargers": [], "charger_table": {"file": "c.csv"}}
    )
    assert "needs phase_channels, or a driver with {phase_step}, for b." in run("check", "-c", config).out
    refused = run("run", "-c", config)
    assert refused.code == 2 and "c.csv" in refused.err and "phase_channels: is missing" in refused.err


def test_a_simulated_board_grows_the_relays_for_its_steps():
    testbed = from_data(wired(small(transmitter={"phase_steps": 3}), {"id": "a", "driver": "sim"}))
    assert [charger.phase_channels for charger in testbed.chargers] == [[9, 10], [11, 12], [13, 14]]
    assert testbed.boards[0].channels == 14


def begin(rig, at, step):
    """A period with c1 at that step."""
    rig.hear(at, 0)
    rig.core.handle(
        PeriodBegan(at, Proposal(on=np.array([True, False]), steps=np.array([step, 0]), by="test"))
    )


def told(rig, at):
    rig.core.handle(Tick(at))
    command = rig.core.relays.command
    return bool(command.on[0]), int(command.steps[0])


def on_at_step_1(hot=False, **changes):
    rig = Rig(transmitter={"phase_steps": 4, "phase_hot_switch": hot}, **changes)
    begin(rig, 0, 1)
    assert rig.step(0) == [True, False]
    return rig


def test_a_step_changes_only_while_confirmed_off_and_is_confirmed_before_the_on():
    rig = on_at_step_1()
    stale = rig.core.relays.serial
    begin(rig, 20, 3)
    assert told(rig, 20) == told(rig, 21) == (False, 1)
    rig.confirm(21)
    assert told(rig, 21) == (False, 3) and "waits for its phase step" in rig.why("c1", 21)
    for serial, step in ((stale, 3), (rig.core.relays.serial, 2)):
        rig.core.handle(BoardReport(0, serial, [OFF, OFF], [False] * 2, 22, [step, 0]))
        assert told(rig, 22) == (False, 3)
    rig.confirm(22)
    assert told(rig, 22) == (True, 3) and rig.why("c1", 22).startswith("c1 is on at phase step 3: it raises")


def test_hot_switching_keeps_the_charger_on():
    rig = on_at_step_1(hot=True, limits={"min_dwell_s": 5})
    begin(rig, 20, 3)
    assert told(rig, 20) == (True, 3)


@pytest.mark.parametrize("hot", [False, True])
def test_a_step_that_is_lost_takes_its_charger_off_and_out_of_the_plan(hot):
    rig = on_at_step_1(hot)
    rig.core.handle(BoardReport(0, rig.core.relays.serial, [ON, OFF], [False] * 2, 5, [UNKNOWN_STEP, 0]))
    assert not told(rig, 5)[0] and 'not confirmed by the board "a"' in rig.why("c1", 5)
    assert rig.core.situation(20).limits.usable.tolist() == [False, True]
    rig.confirm(6)
    assert rig.step(6) == [True, False] and told(rig, 6) == (True, 1)


def test_the_off_for_a_step_begins_a_dwell_but_is_no_rest():
    rig = on_at_step_1(limits={"min_dwell_s": 5})
    begin(rig, 20, 2)
    assert rig.step(20) == rig.step(30) == [False, False]
    assert rig.core.interlock.judge(30).reasons[0] == Reason.MIN_DWELL_S
    rig = on_at_step_1(limits={"max_on_s": 50})
    for at, step, on in ((20, 2, True), (40, 3, False), (60, 1, True)):
        begin(rig, at, step)
        assert rig.step(at) == [on, False]


def test_a_hold_is_not_interrupted_and_a_stop_releases_the_step_after_the_charger():
    rig = on_at_step_1()
    rig.core.handle(Hold(0, True, 99))
    begin(rig, 20, 2)
    assert told(rig, 20) == (True, 1)
    rig.core.handle(Conditions(stopped=True, connected=True, leader=True))
    assert told(rig, 21) == (False, 1)
    rig.confirm(21)
    assert told(rig, 21) == (False, 0)


def test_selftest_tries_the_step_relays_and_off_opens_them_last(run, stack, tmp_path):
    data = with_first(channel=8, phase_steps=4, phase_channels=[1, 4])
    config = write(tmp_path / "t.toml", data | {"limits": {"max_on": 0}})
    wire = stack.enter_context(Wire([make_emulator(from_data(data).boards[0])], tmp_path / "rack"))
    emulator, seen = wire.boards[0], []
    emulator.switch_mask(0b10001001)
    wire.on_change = lambda: seen.append(emulator.mask)
    assert run("off", "-c", config).code == 0
    assert seen[-1] == 0 and all(mask & 0b1001 == 0b1001 for mask in seen if mask >> 7)
    assert "closed and opened, and read back" in run("selftest", "rack", "--yes", "-c", config).out
    emulator.stuck.add(3)
    result = run("selftest", "rack", "--yes", "-c", config)
    assert result.code == 1 and "channel 4 stays off" in result.out


def radio(stack, settings, broker=None):
    rig = rigs.Rig(stack, rigs.board(**settings), broker=broker)
    (bus,) = buses([Wiring(rig.board, (False,) * rig.board.channels, sent_steps={0: 4})])
    stack.callback(bus.close)
    return rig.emulator, bus


def tune(bus, serial, step, on):
    ((name, relays),) = bus.boards.items()
    relays.want([on] + [False] * (relays.board.channels - 1), serial, {0: step})
    return bus.settle(serial)[name]


@pytest.mark.parametrize(
    "settings",
    [
        RADIOS["mqtt"],
        RADIOS["command"],
        {
            "driver": "mqtt",
            "messages": {"command_topic": "sdr", "on": "ON {phase_deg}", "state_topic": "sdr/is"},
        },
    ],
)
def test_a_software_radio_gets_its_step(stack, broker, settings):
    emulator, bus = radio(stack, settings, broker)
    report = tune(bus, 1, 3, on=True)
    assert report.sent_steps == {0: 3} and report.power[0] and emulator.step(0, 4) == 3


def test_a_radio_that_does_not_confirm_its_step_is_not_switched_on(stack):
    commands = {
        "on": ["touch", "on"],
        "off": ["true"],
        "phase": ["touch", "{phase_step}-{phase_deg}"],
        "phase_read": ["echo", "90.0"],
        "phase_state": "{phase_deg}",
    }
    (bus,) = buses([Wiring(rigs.board(driver="command", command=commands), (False,), sent_steps={0: 4})])
    assert tune(bus, 1, 1, on=False).sent_steps == {0: 1} and Path("1-90").exists()
    report = tune(bus, 2, 2, on=True)
    assert not report.sent_steps and not Path("on").exists()
    assert "does not confirm phase step 2: echo shows '90.0', and not '180'" in report.fault
