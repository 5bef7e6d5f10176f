"""One conformance suite over every driver: pyserial, a pty and an emulator. Frames are the vendors'."""

import asyncio
import os
import random
import socket
import threading
import time
import tomllib
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import serial
import serial.tools.list_ports_common
from hypothesis import given
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice
from serial import rfc2217

from chargectl.config.boards import Board, Wiring
from chargectl.drivers.relays import ports
from chargectl.drivers.relays.bank import Bank, switch_off
from chargectl.drivers.relays.bus import Bus
from chargectl.drivers.relays.protocol import BoardError
from chargectl.drivers.relays.registry import make_protocol
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.servers import wait_for

BOARDS = [
    {"driver": "modbus", "channels": 12},
    {"driver": "modbus", "bank_write": False, "unit": 255},
    {"driver": "waveshare"},
    {"driver": "waveshare", "lease_s": 60},
    *({"driver": "lcus", "status": form} for form in (None, "text", "binary", "extended", "silent")),
    *({"driver": "numato", "channels": count} for count in (2, 16, 32, 64)),
    *({"driver": "kmtronic", "channels": count} for count in (2, 4)),
    *({"driver": "kmtronic", "status": form, "unit": 2} for form in ("rs485", "rs485-header")),
    *({"driver": "denkovi", "channels": 16, "bank_write": bank} for bank in (None, False)),
    *({"driver": "devantech", "bank_write": bank} for bank in (None, True)),
]
every_board = pytest.mark.parametrize("settings", BOARDS, ids=lambda s: "-".join(map(str, s.values())))


def board(**settings):
    return Board(**{"id": "rack", "port": "port", "gap_s": 0.0, "timeout_s": 5.0} | settings)


class Rig:
    def __init__(self, stack, *boards):
        self.emulators = [make_emulator(each) for each in boards]
        self.emulator, self.serial = self.emulators[0], 0
        self.wire = stack.enter_context(Wire(self.emulators, Path("port").absolute()))
        self.bus = Bus([Wiring.of(each, {}) for each in boards])
        stack.callback(self.bus.link.close)

    def switch(self, *power):
        self.serial += 1
        for relays, wanted in zip(self.bus.boards.values(), power, strict=True):
            relays.want(wanted, self.serial)
        return list(self.bus.settle(self.serial).values())


@every_board
@pytest.mark.parametrize("wiring", [{}, {"echo": True}, {"inverted": True}], ids=str)
def test_a_board_is_swept_off_and_then_follows(stack, settings, wiring):
    wiring = {} if "lease_s" in settings and "inverted" in wiring else wiring
    rig, rng = Rig(stack, each := board(**settings | wiring)), random.Random(0)
    rig.emulator.switch_mask(0x5555)
    for wanted in (
        [False] * each.channels,
        *([rng.random() < 0.5 for _ in range(each.channels)] for _ in range(4)),
    ):
        (report,) = rig.switch(wanted)
        assert (
            list(report.power) == wanted
            and not report.fault
            and report.read_back == (each.status != "silent")
        )
        wait_for(lambda wanted=wanted: [on != each.inverted for on in rig.emulator.coils] == wanted)


@every_board
@pytest.mark.parametrize("fault", ["silent", "garbled", "unplugged", "stuck"])
def test_a_fault_is_named_and_the_board_comes_back_off(stack, settings, fault):
    rig = Rig(stack, each := board(**settings, timeout_s=0.05))
    first, none = [True] + [False] * (each.channels - 1), [False] * each.channels
    wait_for(lambda: rig.switch(first)[0].power[0] and rig.emulator.coils[0])
    rig.emulator.stuck = {0} if fault == "stuck" else set()
    rig.wire.unplug() if fault == "unplugged" else setattr(rig.wire, fault, True)
    (report,) = rig.switch(none)
    if each.status != "silent" or fault == "unplugged":
        assert "ctl selftest rack" in report.fault and all(report.failed) and not report.off
    rig.wire.silent, rig.wire.garbled, rig.emulator.stuck = False, False, set()
    if fault == "unplugged":
        rig.wire.plug()
    rig.bus.boards["rack"].insist()
    wait_for(lambda: rig.switch(none)[0].off and not any(rig.emulator.coils))


def mask(channels, *on):
    return [n in on for n in range(1, channels + 1)]


ECHO = object()
# driver, channels, status, request, its arguments, frame, reply, the channels that it shows on
FRAMES = [
    ("modbus", 8, None, "switch", (0, True), "01 05 00 00 FF 00 8C 3A", ECHO, None),
    ("modbus", 8, None, "switch", (0, False), "01 05 00 00 00 00 CD CA", ECHO, None),
    ("modbus", 8, None, "bank", (1, 3), "01 0F 00 00 00 08 01 05 3E 96", "01 0F 00 00 00 08 54 0D", None),
    ("modbus", 8, None, "bank", (), "01 0F 00 00 00 08 01 00 FE 95", "01 0F 00 00 00 08 54 0D", None),
    ("modbus", 8, None, "read", (), "01 01 00 00 00 08 3D CC", "01 01 01 41 91 B8", (1, 7)),
    ("waveshare", 8, None, "pulse", (0, 0.7), "01 05 02 00 00 07 8D B0", ECHO, None),
    ("waveshare", 8, None, "pulse", (0, 3276.7), "01 05 02 00 7F FF AC 02", ECHO, None),
    ("lcus", 8, None, "switch", (0, True), "A0 01 01 A2", b"", None),
    ("lcus", 8, None, "switch", (7, False), "A0 08 00 A8", b"", None),
    ("lcus", 2, None, "read", (), "FF", b"CH1: ON\r\nCH2: OFF\r\n", (1,)),
    ("lcus", 2, "binary", "read", (), "FF", "00 01", (2,)),
    ("lcus", 1, "extended", "read", (), "A0 01 05 A6", "A0 01 01 A2", (1,)),
    ("numato", 8, None, "switch", (0, True), b"relay on 0\r", b"relay on 0\n\r>", None),
    ("numato", 32, None, "switch", (31, False), b"relay off V\r", b"relay off V\n\r>", None),
    ("numato", 64, None, "switch", (7, True), b"relay on 07\r", b"relay on 07\n\r>", None),
    ("numato", 16, None, "bank", (2, 4), b"relay writeall 000a\r", b"relay writeall 000a\n\r>", None),
    ("numato", 16, None, "read", (), b"relay readall\r", b"relay readall\n\r0005\n\r>", (1, 3)),
    ("numato", 1, None, "read", (), b"relay read 0\r", b"relay read 0\n\ron\n\r>", (1,)),
    ("kmtronic", 8, None, "switch", (2, True), "FF 03 01", b"", None),
    ("kmtronic", 1, None, "read", (), "FF 01 03", "FF 01 01", (1,)),
    ("kmtronic", 4, None, "read", (), "FF 09 00", "01 00 00 01", (1, 4)),
    ("denkovi", 16, None, "switch", (15, False), "31 36 2D 2F 2F", ECHO, None),
    ("denkovi", 16, None, "bank", (), "6F 66 66 2F 2F", ECHO, None),
    ("denkovi", 16, None, "bank", (1, 16), "78 80 01 2F 2F", ECHO, None),
    ("denkovi", 16, None, "read", (), "61 73 6B 2F 2F", "80 02", (1, 15)),
    ("devantech", 8, None, "switch", (0, True), "65", b"", None),
    ("devantech", 8, None, "switch", (7, False), "76", b"", None),
    ("devantech", 8, None, "bank", (), "6E", b"", None),
    ("devantech", 8, None, "bank", (1,), "5C 01", b"", None),
    ("devantech", 8, None, "read", (), "5B", "81", (1, 8)),
]


@pytest.mark.parametrize("driver, channels, status, kind, arguments, frame, reply, shown", FRAMES)
def test_the_literal_frames(driver, channels, status, kind, arguments, frame, reply, shown):
    frame, reply = (
        bytes.fromhex(x) if isinstance(x, str) else x for x in (frame, frame if reply is ECHO else reply)
    )
    each = board(driver=driver, channels=channels, status=status, bank_write=True)
    protocol, emulator = make_protocol(each), make_emulator(each)
    if kind == "read":
        request, emulator.coils = protocol.read()[0], mask(channels, *shown)
    else:
        request = (
            protocol.switch_all(mask(channels, *arguments))
            if kind == "bank"
            else getattr(protocol, kind)(*arguments)
        )
    assert request.frame == frame and emulator.feed(frame, 0) == reply
    assert request.whole(reply) and request.decode(reply) == dict(enumerate(emulator.coils if shown else []))


@given(
    st.sampled_from(BOARDS),
    st.binary(max_size=40) | st.text("CH12:ONF >\r\nrelay", max_size=40).map(str.encode),
)
def test_no_bytes_crash_a_driver_or_an_emulator(settings, data):
    protocol = make_protocol(each := board(**settings))
    assert isinstance(make_emulator(each).feed(data, 0), bytes)
    for request in (protocol.switch(0, True), *protocol.read()):
        with suppress(BoardError):
            assert request.whole(data) in (True, False) and set(request.decode(data)) <= set(
                range(each.channels)
            )


def test_lcus_text_with_other_spacing_and_firmware_that_never_answers(stack):
    assert make_protocol(board(driver="lcus", channels=2)).read()[0].decode(b"CH1:OFF \r\nCH2:ON  \r\n") == {
        0: False,
        1: True,
    }
    rig = Rig(stack, board(driver="lcus", channels=2, timeout_s=0.02))
    rig.emulator.board = board(driver="lcus", status="silent")
    (report,) = rig.switch([True, False])
    assert not report.fault and not report.read_back and set(rig.wire.received[2:4]) <= {0, 0xA1}


def test_an_lcus_that_once_gave_its_status_and_now_hangs_has_failed(stack):
    rig = Rig(stack, each := board(driver="lcus", channels=2, timeout_s=0.02))
    rig.wire.silent, inverted = True, (False, False)
    assert switch_off([Wiring(each, inverted)])["rack"].state == "unconfirmed"
    assert "no reply" in switch_off([Wiring(each, inverted, read_back=True)])["rack"].reason
    replaced = each.model_copy(update={"status": "silent"})
    assert switch_off([Wiring(replaced, inverted, read_back=True)])["rack"].state == "unconfirmed"


def test_offs_go_out_before_ons_with_the_boards_gap(stack, monkeypatch):
    rig, sent = Rig(stack, board(driver="lcus", channels=2, gap_s=0.05)), []
    rig.switch([False, True])
    write = serial.Serial.write
    monkeypatch.setattr(
        serial.Serial, "write", lambda port, data: sent.append((data, time.monotonic())) or write(port, data)
    )
    rig.switch([True, False])
    assert [data.hex() for data, _ in sent] == ["a00200a2", "a00101a2", "ff"] and sent[1][1] - sent[0][
        1
    ] >= 0.05


def test_a_reply_that_comes_in_pieces_after_old_garbage_is_read_whole(stack, monkeypatch):
    rig = Rig(stack, board(driver="numato"))
    rig.switch(mask(8))
    rig.bus.link.open().write(b"relay readall\r")
    wait_for(lambda: rig.bus.link.open().in_waiting)
    read = serial.Serial.read
    monkeypatch.setattr(serial.Serial, "read", lambda port, size: read(port, 1))
    assert list(rig.switch(mask(8, 3))[0].power) == mask(8, 3)


def test_nothing_is_sent_while_a_board_that_was_reset_by_the_opening_settles(stack):
    rig, opened = Rig(stack, board(driver="modbus", settle_s=0.2)), time.monotonic()
    rig.bus.act(opened)
    assert rig.bus.link.sent_at - opened >= 0.2


def test_a_board_with_no_read_back_is_told_its_state_again(stack):
    rig = Rig(stack, board(driver="lcus", channels=2, status="silent"))
    rig.switch(mask(2))
    wait_for(lambda: len(rig.wire.received) >= 8)
    rig.emulator.coils[1] = True
    wait_for(lambda: rig.switch(mask(2)) and not rig.emulator.coils[1])


def test_a_port_that_is_absent_or_taken_names_the_usual_culprits(stack):
    wiring = Wiring.of(board(driver="modbus"), {})
    assert "brltty" in switch_off([wiring])["rack"].reason
    Rig(stack, wiring.board).switch(mask(8))
    assert "ModemManager" in switch_off([wiring])["rack"].reason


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


def test_a_relay_that_will_not_close_is_rested_and_the_others_go_on(stack):
    rig = Rig(stack, board(driver="modbus"))
    rig.emulator.stuck = {1}
    (report,) = rig.switch(mask(8, 1, 2))
    assert "channel 2 stays off" in report.fault and list(report.failed) == mask(8, 2) and report.power[0]


def test_old_bytes_and_a_torn_command_do_no_harm(stack):
    for settings, torn in (({"driver": "devantech"}, b"\x5c"), ({"driver": "numato"}, b"relay o")):
        rig = Rig(stack, board(**settings))
        rig.emulator.feed(torn, 0)
        seen = []
        rig.wire._on_change = lambda rig=rig, seen=seen: seen.append(rig.emulator.mask)
        rig.bus.link.open().write(b"\x5b" if settings["driver"] == "numato" else b"")
        assert rig.switch(mask(8))[0].off and not seen
        rig.bus.link.close()
        rig.wire.unplug()


def test_a_port_that_takes_no_bytes_times_out_and_holds_up_no_other(stack):
    near, far = os.openpty()
    stack.callback(lambda: [os.close(near), os.close(far)])
    rig = Rig(stack, board(driver="modbus"))
    rig.emulator.switch_mask(0xFF)
    stuck = Bus([Wiring.of(board(id="stuck", driver="lcus", port=os.ttyname(far), timeout_s=0.05), {})])
    stuck.link.open().set_output_flow_control(False)
    assert "Write timeout" in stuck.settle(0)["stuck"].fault
    faults = switch_off([Wiring.of(stuck.boards["stuck"].board, {}), Wiring.of(board(driver="modbus"), {})])
    assert faults["stuck"].failed and faults["rack"].state == "confirmed" and not any(rig.emulator.coils)


@pytest.mark.parametrize("renewal", ["restarts", "ignored"])
def test_a_lease_is_renewed_only_while_the_loop_lives_and_never_as_a_plain_on(stack, renewal):
    each, reports = board(driver="waveshare", lease_s=0.5, options={"renewal": renewal}), []
    wire = stack.enter_context(Wire([emulator := make_emulator(each)], Path("port").absolute()))
    bank = Bank([Wiring.of(each, {})], reports.append)
    stack.callback(bank.close)
    bank.keep_alive(float("inf"))
    bank.command({"rack": mask(8, 1, 2)}, 1)
    wait_for(lambda: wire.received.count(bytes.fromhex("01 05 02 00 00 05")) > 8 and emulator.mask == 3)
    bank.keep_alive(0)
    wait_for(lambda: reports[-1].off and not emulator.mask)
    assert b"\xff\x00" not in wire.received and not any(report.fault for report in reports)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_pyserial_urls(stack, scheme):
    emulator, server = (
        make_emulator(board(driver="modbus")),
        stack.enter_context(socket.create_server(("127.0.0.1", 0))),
    )

    def serve():
        with server.accept()[0] as peer:
            telnet = scheme == "rfc2217" and rfc2217.PortManager(
                serial.serial_for_url("loop://"), SimpleNamespace(write=peer.sendall)
            )
            while data := peer.recv(999):
                reply = emulator.feed(b"".join(telnet.filter(data)) if telnet else data, 0)
                peer.sendall(b"".join(telnet.escape(reply)) if telnet else reply)

    threading.Thread(target=serve, daemon=True).start()
    bus = Bus([Wiring.of(board(driver="modbus", port=f"{scheme}://127.0.0.1:{server.getsockname()[1]}"), {})])
    stack.callback(bus.link.close)
    bus.boards["rack"].want([True] * 8, 1)
    assert not bus.settle(1)["rack"].fault and emulator.mask == 0xFF


def test_the_modbus_driver_against_pymodbus(stack):
    (ours, our_end), (theirs, their_end) = os.openpty(), os.openpty()
    loop = asyncio.new_event_loop()

    async def start():
        loop.add_reader(ours, lambda: os.write(theirs, os.read(ours, 999)))
        loop.add_reader(theirs, lambda: os.write(ours, os.read(theirs, 999)))
        bits = [[SimData(0, values=[True] * 16, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
        server = ModbusSerialServer(
            SimDevice(id=7, simdata=(*bits, *words)),
            framer=FramerType.RTU,
            port=os.ttyname(their_end),
            baudrate=9600,
        )
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    stack.callback(loop.call_soon_threadsafe, loop.stop)
    stack.callback(lambda: asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10))
    for settings in ({"channels": 12}, {"channels": 16, "bank_write": False}, {"channels": 64}):
        bus = Bus(
            [Wiring.of(each := board(driver="modbus", unit=7, port=os.ttyname(our_end), **settings), {})]
        )
        bus.boards["rack"].want(wanted := mask(each.channels, 2, 9, 12), 1)
        report = bus.settle(1)["rack"]
        bus.link.close()
        if each.channels == 64:
            assert "check `channels`" in report.fault
        else:
            coils = asyncio.run_coroutine_threadsafe(
                server.async_getValues(7, 1, 0, each.channels), loop
            ).result(10)
            assert list(report.power) == coils == wanted


def test_ports_prefers_stable_names_and_twins_are_refused(tmp_path, monkeypatch, run):
    def adapter(name, vid, pid, serial_number):
        port = serial.tools.list_ports_common.ListPortInfo(str(tmp_path / name))
        port.vid, port.pid, port.serial_number = vid, pid, serial_number
        return port

    monkeypatch.setattr(ports, "LINKS", tmp_path)
    found = [
        adapter("ttyACM0", 0x2A19, 0x0C03, "N1"),
        adapter("ttyUSB0", 0x1A86, 0x7523, None),
        adapter("ttyUSB1", 0x1A86, 0x7523, None),
    ]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: found)
    for link, device in {
        "by-id/numato": "ttyACM0",
        "by-id/ch340": "ttyUSB1",
        "by-path/1": "ttyUSB0",
        "by-path/2": "ttyUSB1",
    }.items():
        (tmp_path / link).parent.mkdir(exist_ok=True)
        (tmp_path / link).symlink_to(tmp_path / device)
    boards = [
        (b["driver"], b["channels"], os.path.relpath(b["port"]))
        for b in tomllib.loads(run("ports").out)["boards"]
    ]
    assert boards == [("numato", 16, "by-id/numato"), ("lcus", 8, "by-path/1"), ("lcus", 8, "by-path/2")]
    assert (
        "could be any of"
        in switch_off([Wiring.of(board(driver="lcus", port=str(tmp_path / "by-id/ch340")), {})])[
            "rack"
        ].reason
    )


def test_another_package_can_add_a_driver(tmp_path, monkeypatch):
    (tmp_path / "acme.py").write_text(
        "from drivers.relays.protocol import Protocol, Request\n"
        "class Acme(Protocol):\n"
        "    def switch(self, channel, on): return Request(b'%d=%d;' % (channel, on))\n"
    )
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info/entry_points.txt").write_text("[chargectl.drivers]\nacme = acme:Acme\n")
    (tmp_path / "acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    with Wire([make_emulator(board(driver="lcus"))], tmp_path / "port") as wire:
        assert switch_off([Wiring.of(board(driver="acme", channels=2), {})])["rack"].state == "unconfirmed"
        wait_for(lambda: wire.received.startswith(b"0=0;1=0;"))
