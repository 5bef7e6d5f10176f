"""The link under the serial protocols: pacing, noise, shared buses, and ports across a network."""

import time

import pytest
import serial
import serial.tools.list_ports_common

from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import TcpWire
from tests.rigs import Rig, board, bus_for, mask, off, settle
from tests.servers import Ser2net, wait_for


def test_a_reply_that_comes_in_pieces_after_old_garbage_is_read_whole(stack, monkeypatch):
    rig = Rig(stack, board(driver="numato"))
    rig.switch(mask(8))
    rig.link.open().write(b"relay readall\r")
    wait_for(lambda: rig.link.open().in_waiting)
    read = serial.Serial.read
    monkeypatch.setattr(serial.Serial, "read", lambda port, size: read(port, 1))
    assert list(rig.switch(mask(8, 3))[0].power) == mask(8, 3)


def test_nothing_is_sent_while_a_board_that_was_reset_by_the_opening_settles(stack):
    rig, opened = Rig(stack, board(driver="modbus", settle_s=0.2)), time.monotonic()
    rig.bus.act(opened)
    assert rig.link.sent_at - opened >= 0.2


def test_units_share_a_bus_and_a_missing_one_spoils_nothing(stack):
    rig = Rig(stack, *(board(id=f"u{unit}", driver="modbus", unit=unit, timeout_s=0.1) for unit in (1, 2, 3)))
    rig.wire.boards = rig.emulators[::2]
    reports = {report.board: report for report in rig.switch(mask(8, 1), mask(8, 2), mask(8, 3))}
    assert "no reply" in reports["u2"].fault and "the unit (2)" in reports["u2"].fault
    assert [emulator.mask for emulator in rig.emulators] == [1, 0, 4]


def test_an_echo_alone_is_not_taken_for_a_board(stack):
    rig = Rig(stack, board(driver="modbus", bank_write=False, timeout_s=0.05))
    rig.wire.echo = rig.wire.silent = True
    assert "`echo`" in rig.switch(mask(8, 1))[0].fault


def test_old_bytes_and_a_torn_command_do_no_harm(stack):
    for settings, torn in (({"driver": "devantech"}, b"\x5c"), ({"driver": "numato"}, b"relay o")):
        rig = Rig(stack, board(**settings))
        rig.emulator.feed(torn, 0)
        seen = []
        rig.wire.on_change = lambda rig=rig, seen=seen: seen.append(rig.emulator.mask)
        rig.link.open().write(b"\x5b" if settings["driver"] == "numato" else b"")
        assert rig.switch(mask(8))[0].off and not seen
        rig.link.close()
        rig.wire.unplug()


@pytest.mark.parametrize("echo", [False, True])
def test_a_stray_zero_before_a_reply_is_skipped(stack, echo):
    rig = Rig(stack, board(driver="modbus", echo=echo))
    rig.wire.stray = b"\0"
    assert list(rig.switch(mask(8, 2))[0].power) == rig.emulator.coils == mask(8, 2)


def over_the_network(stack, *boards):
    wire = stack.enter_context(TcpWire([make_emulator(each) for each in boards]))
    port = f"socket://127.0.0.1:{wire.port}"
    return wire, bus_for(stack, *(each.model_copy(update={"port": port}) for each in boards))


def test_an_off_gets_past_a_connection_that_has_gone_dead(stack):
    wire, bus = over_the_network(stack, board(driver="modbus", timeout_s=0.3))
    assert settle(bus, mask(8, 1))[0].power[0]
    wire.lose_connections()
    assert settle(bus, mask(8))[0].off_outcome.state == "confirmed" and not wire.boards[0].mask


def test_a_missing_unit_behind_a_server_does_not_interrupt_its_neighbour(stack):
    units = [
        board(id=f"u{unit}", driver="modbus", unit=unit, timeout_s=t) for unit, t in ((1, 5.0), (2, 0.03))
    ]
    wire, bus = over_the_network(stack, *units)
    wire.boards[1].feed, seen = lambda data, now: b"", []
    wire.on_change = lambda: seen.append(wire.boards[0].mask)
    for _ in range(2):
        faults = {report.board: bool(report.fault) for report in settle(bus, mask(8, 1), mask(8))}
        assert faults == {"u1": False, "u2": True}
    assert seen == [1]


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "error::pytest.PytestUnhandledThreadExceptionWarning"
)
@pytest.mark.parametrize("kicks", [False, True])
@pytest.mark.parametrize("scheme, accepter", [("socket", "tcp"), ("rfc2217", "telnet(rfc2217),tcp")])
def test_an_off_behind_ser2net_while_another_client_holds_the_port(
    need, stack, tmp_path, scheme, accepter, kicks
):
    need("ser2net")
    rig = Rig(stack, board(driver="modbus"))
    server = stack.enter_context(Ser2net(tmp_path, accepter, rig.wire.path.resolve(), kicks))
    each = board(driver="modbus", port=f"{scheme}://127.0.0.1:{server.port}")
    holder = bus_for(stack, each)
    wait_for(lambda: all(settle(holder, [True] * 8)[0].power))
    outcome = off(each)
    if kicks:
        assert outcome.state == "confirmed" and not rig.emulator.mask
    else:
        assert "another client" in outcome.reason and "kickolduser" in outcome.reason
        assert off(each.model_copy(update={"driver": "lcus", "status": "silent"})).failed
