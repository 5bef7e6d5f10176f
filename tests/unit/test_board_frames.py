"""The serial protocols against their vendors' own frames."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargectl.drivers.relays.driver import BoardError
from chargectl.sim.emulators.registry import make_emulator
from tests.rigs import SERIAL_BOARDS, SWITCHES, board, make_protocol, mask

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
    st.sampled_from([*SERIAL_BOARDS, SWITCHES[0]]),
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
