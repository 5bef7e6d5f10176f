"""One conformance suite over every driver, each through its real transport to an emulator."""

import random
import time

import pytest
import serial
import serial.tools.list_ports_common

from chargectl.config.boards import Wiring
from chargectl.drivers.relays.bank import switch_off
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.rigs import SERIAL_BOARDS, SWITCHES, Rig, board, make_protocol, mask, off
from tests.servers import Mosquitto, program, wait_for


def named(settings):
    return "-".join(str(value) for value in settings.values() if not isinstance(value, dict)) or "plain"


@pytest.fixture(scope="module")
def mosquitto(tmp_path_factory):
    if not program("mosquitto"):
        pytest.skip("mosquitto is not installed")
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.mark.parametrize(
    "settings, wiring",
    [
        *((each, wiring) for each in SERIAL_BOARDS for wiring in ({}, {"echo": True}, {"inverted": True})),
        *((each, {}) for each in SWITCHES),
    ],
    ids=named,
)
def test_a_board_is_swept_off_and_then_follows(stack, mosquitto, settings, wiring):
    wiring = {} if "lease_s" in settings and "inverted" in wiring else wiring
    rig, rng = Rig(stack, each := board(**settings | wiring), broker=mosquitto), random.Random(0)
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


@pytest.mark.parametrize("settings", SERIAL_BOARDS + SWITCHES, ids=named)
@pytest.mark.parametrize("fault", ["silent", "garbled", "unplugged", "stuck"])
def test_a_fault_is_named_and_the_board_comes_back_off(stack, mosquitto, monkeypatch, settings, fault):
    # With no checksum, a garbled status may pass for a relay that keeps coming on.
    monkeypatch.setattr("chargectl.drivers.relays.readback.REMEMBERED_S", 0)
    timeout_s = 0.2 if settings["driver"] == "command" else 0.05
    rig = Rig(stack, each := board(**settings, timeout_s=timeout_s), broker=mosquitto)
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
    rig.bus.boards["rack"].sweep()
    wait_for(lambda: rig.switch(none)[0].off and not any(rig.emulator.coils))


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


def test_a_board_with_no_read_back_is_told_its_state_again(stack):
    rig = Rig(stack, board(driver="lcus", channels=2, status="silent"))
    rig.switch(mask(2))
    wait_for(lambda: len(rig.wire.received) >= 8)
    rig.emulator.coils[1] = True
    wait_for(lambda: rig.switch(mask(2)) and not rig.emulator.coils[1])


def test_a_relay_that_will_not_close_is_rested_and_the_others_go_on(stack):
    rig = Rig(stack, board(driver="modbus"))
    rig.emulator.stuck = {1}
    (report,) = rig.switch(mask(8, 1, 2))
    assert "channel 2 stays off" in report.fault and list(report.failed) == mask(8, 2) and report.power[0]


def test_an_lcus_that_hangs_within_a_run_is_never_taken_for_one_with_no_status(stack):
    rig = Rig(stack, board(driver="lcus", channels=2, timeout_s=0.03))
    wait_for(lambda: rig.switch(mask(2, 1))[0].read_back or rig.bus.boards["rack"].sweep())
    rig.wire.silent = True
    assert all(rig.switch(mask(2))[0].off_outcome.failed for _ in range(2))


@pytest.mark.parametrize("driver, channels", [("numato", 8), ("denkovi", 16), ("devantech", 8)])
def test_a_board_that_takes_masks_and_ignores_them_is_switched_coil_by_coil(stack, driver, channels):
    rig = Rig(stack, board(driver=driver, channels=channels))
    rig.emulator.switch_mask(0xFF)
    rig.emulator.switch_mask = lambda mask: None
    assert off(rig.board).state == "confirmed" and not rig.emulator.mask
    for wanted in (mask(channels, 2), mask(channels, 3, 4), mask(channels)):
        assert not rig.switch(wanted)[0].fault and rig.emulator.coils == wanted


def test_another_package_can_add_a_driver(tmp_path, monkeypatch):
    (tmp_path / "acme.py").write_text(
        "from chargectl.drivers.relays.protocol import Protocol, Request\n"
        "class Acme(Protocol):\n"
        "    def switch(self, channel, on): return Request(b'%d=%d;' % (channel, on))\n"
    )
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info/entry_points.txt").write_text("[chargectl.drivers]\nacme = acme:Acme\n")
    (tmp_path / "acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    with Wire([make_emulator(board(driver="lcus"))], tmp_path / "port") as wire:
        assert off(board(driver="acme", channels=2)).state == "unconfirmed"
        wait_for(lambda: wire.received.startswith(b"0=0;1=0;"))
