"""Modbus: either order of a mask's bytes, boards that refuse, and pymodbus's servers as the peer."""

import asyncio
import os
import threading
from itertools import compress

import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from chargectl.drivers.relays.selftest_trials import Trials
from chargectl.sim.broker import free_port
from chargectl.sim.emulators.registry import make_emulator
from tests.rigs import Rig, board, bus_for, make_protocol, mask, off, settle

ORDERS = ("low-first", "high-first")


@pytest.mark.parametrize("read_order", ORDERS)
@pytest.mark.parametrize("write_order", ORDERS)
@pytest.mark.parametrize(
    "settings, inverted",
    [
        ({"driver": "modbus", "channels": 12}, {2: True}),
        ({"driver": "modbus", "channels": 16, "status": "silent"}, {}),
        ({"driver": "modbus", "channels": 24, "bank_write": True}, {}),
        ({"driver": "waveshare", "channels": 16}, dict.fromkeys(range(1, 17), True)),
        ({"driver": "waveshare", "channels": 32, "lease_s": 60}, {}),
    ],
)
def test_no_wrong_relay_closes_in_any_order(stack, settings, inverted, read_order, write_order):
    each = board(**settings, options={"read_order": read_order, "write_order": write_order})
    rig, count = Rig(stack, each, inverted=inverted), each.channels
    rig.emulator.coils = rest = mask(count, *inverted)
    rest, before, seen = list(rest), set(), rig.history()
    mirrored = (count - 1) // 8 * 8 + 1
    for wanted in (set(), {1, mirrored}, {1}, {2, 3, count}, set()):
        (report,) = rig.switch(mask(count, *wanted))
        powered = [
            {n + 1 for n in range(count) if coils[n] != rest[n]} for coils in (*seen, rig.emulator.coils)
        ]
        assert list(report.power) == mask(count, *wanted) and not report.fault and powered[-1] == wanted
        assert all(before & wanted <= on <= before | wanted for on in powered)
        before = wanted
        seen.clear()


@pytest.mark.parametrize("read_order", ORDERS)
@pytest.mark.parametrize("write_order", ORDERS)
@pytest.mark.parametrize("dead", [set(), {0}, {8}], ids=str)
def test_with_no_order_stated_only_the_wanted_relays_ever_close(stack, read_order, write_order, dead):
    options = {"read_order": read_order, "write_order": write_order}
    rig = Rig(stack, board(driver="modbus", channels=12, options=options))
    rig.emulator.stuck, seen = dead, rig.history()
    rig.switch(mask(12, 1, 9, 3))
    assert all(set(compress(range(1, 13), coils)) <= {1, 9, 3} for coils in seen)
    seen.clear()
    rig.switch(mask(12, 2, 5, 12))
    assert seen[-1] == mask(12, 2, 5, 12)
    assert not any(coils[channel] for coils in seen for channel in (3, 9))


@pytest.mark.parametrize("driver", ["modbus", "waveshare"])
def test_a_board_whose_coils_start_at_1(stack, driver):
    wrong = Rig(stack, board(driver=driver, options={"first_coil": 1}))
    assert "first_coil = 1" in wrong.switch(mask(8))[0].fault
    rig = Rig(stack, board(driver=driver, first_coil=1, options={"first_coil": 1}))
    for on in (mask(8, 1, 8), mask(8)):
        assert list(rig.switch(on)[0].power) == rig.emulator.coils == on


def test_the_captured_reply_of_a_32_channel_board():
    """github.com/simonvetter/modbus/issues/47: coil 11, counted from 0, is on."""
    each = board(driver="waveshare", channels=32)
    protocol, emulator = make_protocol(each), make_emulator(each)
    write = protocol.switch(11, True)
    write.decode(emulator.feed(write.frame, 0))
    reply = emulator.feed(protocol.read()[0].frame, 0)
    assert reply.startswith(bytes.fromhex("01 01 04 00 00 08 00"))
    assert list(protocol.read()[0].decode(reply).values()) == mask(32, 12)


def test_a_board_that_is_replaced_by_one_of_the_other_order_is_never_misread(stack):
    rig = Rig(stack, board(driver="modbus", channels=16))
    rig.switch(mask(16, 1))
    rig.emulator.read_order = rig.emulator.write_order = "high-first"
    seen = rig.history()
    assert rig.switch(mask(16, 1))[0].dropped == (0,) and not any(rig.emulator.coils)
    assert list(rig.switch(mask(16, 2))[0].power) == mask(16, 2)
    assert seen == [mask(16), mask(16, 2)]


def test_a_stuck_relay_is_not_named_by_guessing_the_order(stack):
    rig = Rig(stack, board(driver="waveshare", channels=32))
    rig.emulator.coils[2], rig.emulator.stuck = True, {2}
    (report,) = rig.switch(mask(32))
    assert "channel 3 or 27" in report.fault
    assert list(report.power) == mask(32, 3, 27)


@pytest.mark.parametrize("stated", ORDERS)
def test_a_stated_order_is_used_only_once_single_coils_bear_it_out(stack, stated):
    options = {"read_order": "high-first", "write_order": "high-first"}
    rig = Rig(stack, board(driver="modbus", channels=16, mask_order=stated, options=options))
    seen, (report,) = rig.history(), rig.switch(mask(16, 1))
    if stated == "low-first":
        assert "Correct `mask_order`" in report.fault and not any(coils[8] for coils in seen)
    else:
        rig.switch(mask(16, 2, 3, 12))
        assert seen == [mask(16, 1), mask(16, 2, 3, 12)]


def test_selftest_finds_masks_that_agree_only_with_themselves(stack):
    rig = Rig(stack, board(driver="numato"))
    take = rig.emulator.take
    trials = Trials(rig.bus, lambda: False)
    assert trials.channel("rack", 0, 0) is None
    rig.emulator.take = lambda data: take(data) if b"off 0" not in data else (len(data), data[:-1] + b"\n\r>")
    assert "masks and single coils disagree" in trials.channel("rack", 0, 0) and not rig.emulator.mask


def test_selftest_finds_a_stated_order_that_holds_only_for_reading(stack):
    rig = Rig(
        stack,
        board(driver="modbus", channels=16, mask_order="low-first", options={"write_order": "high-first"}),
    )
    assert (
        "masks and single coils disagree" in Trials(rig.bus, lambda: False).channel("rack", 0, 0)
        and not rig.emulator.mask
    )


@pytest.mark.parametrize("refuses_aloud", [True, False])
def test_a_board_without_function_15_is_switched_coil_by_coil(stack, refuses_aloud):
    rig = Rig(
        stack, board(driver="modbus", options={"refuses": [15]}, timeout_s=5.0 if refuses_aloud else 0.15)
    )
    if not refuses_aloud:
        take = rig.emulator.take
        rig.emulator.take = lambda data: (len(data), b"") if data[1:2] == b"\x0f" else take(data)
    rig.emulator.switch_mask(0xA5)
    assert off(rig.board).state == "confirmed" and not rig.emulator.mask
    assert not rig.switch(mask(8, 2))[0].fault and rig.emulator.mask == 2


def test_a_board_with_fewer_coils_than_channels_has_every_real_one_switched_off(stack):
    rig = Rig(stack, board(driver="modbus", channels=4))
    rig.emulator.switch_mask(0xF)
    assert "lower `channels`" in off(board(driver="modbus", channels=16)).reason and not rig.emulator.mask


def test_a_board_that_cannot_be_read_is_switched_off_and_advised_to_be_silent(stack):
    rig = Rig(stack, board(driver="modbus", options={"refuses": [1]}))
    rig.emulator.switch_mask(0xF)
    assert 'status = "silent"' in off(rig.board).reason and not rig.emulator.mask
    assert off(board(driver="modbus", status="silent")).state == "unconfirmed"


@pytest.mark.parametrize("transport", ["rtu", "tcp"])
def test_the_modbus_driver_against_pymodbus(stack, transport):
    (ours, our_end), (theirs, their_end) = os.openpty(), os.openpty()
    loop, number = asyncio.new_event_loop(), free_port()

    async def start():
        loop.add_reader(ours, lambda: os.write(theirs, os.read(ours, 999)))
        loop.add_reader(theirs, lambda: os.write(ours, os.read(theirs, 999)))
        bits = [[SimData(0, values=[True] * 16, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(id=7, simdata=(*bits, *words))
        if transport == "tcp":
            server = ModbusTcpServer(device, address=("127.0.0.1", number))
        else:
            server = ModbusSerialServer(
                device, framer=FramerType.RTU, port=os.ttyname(their_end), baudrate=9600
            )
        await server.serve_forever(background=True)
        return server

    def coils(count):
        return asyncio.run_coroutine_threadsafe(server.async_getValues(7, 1, 0, count), loop).result(10)

    server = loop.run_until_complete(start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    stack.callback(loop.call_soon_threadsafe, loop.stop)
    stack.callback(lambda: asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10))
    port = f"tcp://127.0.0.1:{number}" if transport == "tcp" else os.ttyname(our_end)
    for settings in ({"channels": 12}, {"channels": 16, "bank_write": False}):
        bus = bus_for(stack, each := board(driver="modbus", unit=7, port=port, **settings))
        for wanted in (mask(each.channels, 1, 9, 3), mask(each.channels, 2, 9, 12)):
            assert list(settle(bus, wanted)[0].power) == coils(each.channels) == wanted
        bus.close()
    assert "`channels`" in off(board(driver="modbus", unit=7, port=port, channels=24)).reason
    assert not any(coils(16))
