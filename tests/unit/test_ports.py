"""Finding adapters, and what is said of a port that cannot be had."""

import os
import tomllib

import serial
import serial.tools.list_ports_common

from chargectl.config.boards import Wiring
from chargectl.drivers.relays import ports
from chargectl.drivers.relays.bank import switch_off
from tests.rigs import Rig, board, mask, off


def test_a_port_that_is_absent_or_taken_names_the_usual_culprits(stack):
    wiring = Wiring.of(board(driver="modbus"), {})
    assert "brltty" in off(wiring.board).reason
    Rig(stack, wiring.board).switch(mask(8))
    assert "ModemManager" in off(wiring.board).reason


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
    assert boards == [("numato", 16, "by-id/numato"), ("modbus", 8, "by-path/1"), ("modbus", 8, "by-path/2")]
    assert [port["driver"] for port in run("ports", "--json").json["ports"]] == ["numato", None, None]
    assert "RS-485 adapters, LCUS boards" in run("ports").out
    assert (
        "could be any of"
        in switch_off([Wiring.of(board(driver="lcus", port=str(tmp_path / "by-id/ch340")), {})])[
            "rack"
        ].reason
    )
