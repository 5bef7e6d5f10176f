"""The boards' threads: none holds up another, and everything goes off unless it is kept alive."""

import os
import threading
from pathlib import Path

from chargectl.config.boards import Board, Wiring
from chargectl.drivers import clock
from chargectl.drivers.relays.bank import STUCK, Bank, switch_off
from chargectl.drivers.relays.driver import Driver
from chargectl.drivers.relays.registry import DRIVERS
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.rigs import Rig, board, bus_for, mask
from tests.servers import wait_for


def test_a_port_that_takes_no_bytes_times_out_and_holds_up_no_other(stack):
    near, far = os.openpty()
    stack.callback(lambda: [os.close(near), os.close(far)])
    rig = Rig(stack, board(driver="modbus"))
    rig.emulator.switch_mask(0xFF)
    stuck = bus_for(stack, board(id="stuck", driver="lcus", port=os.ttyname(far), timeout_s=0.05))
    stuck.boards["stuck"].driver.link.open().set_output_flow_control(False)
    assert "Write timeout" in stuck.settle(0)["stuck"].fault
    faults = switch_off([Wiring.of(stuck.boards["stuck"].board, {}), Wiring.of(board(driver="modbus"), {})])
    assert faults["stuck"].failed and faults["rack"].state == "confirmed" and not any(rig.emulator.coils)


def test_a_lease_is_renewed_only_while_the_loop_lives_and_never_as_a_plain_on(stack):
    each, reports = board(driver="waveshare", lease_s=1.5), []
    wire = stack.enter_context(Wire([emulator := make_emulator(each)], Path("port").absolute()))
    bank = Bank([Wiring.of(each, {})], reports.append)
    stack.callback(bank.close)
    bank.keep_alive(float("inf"))
    bank.command({"rack": mask(8, 1, 2)}, 1)
    wait_for(lambda: wire.received.count(bytes.fromhex("01 05 02 00 00 0f")) > 3 and emulator.mask == 3)
    bank.keep_alive(0)
    wait_for(lambda: reports[-1].off and not emulator.mask)
    assert b"\xff\x00" not in wire.received and not any(report.fault for report in reports)


def test_everything_goes_off_once_keep_alive_lapses_with_no_further_call(stack, monkeypatch):
    rig, suspended = Rig(stack, board(driver="modbus")), [0]
    monkeypatch.setattr(clock, "now", lambda now=clock.now: now() + suspended[0])
    bank = Bank([Wiring.of(rig.board, {})], lambda report: None)
    stack.callback(bank.close)
    bank.keep_alive(clock.now() + 1000)
    bank.command({"rack": mask(8, 1)}, 1)
    wait_for(lambda: rig.emulator.mask)
    suspended[0] = 1001
    wait_for(lambda: not rig.emulator.mask)


class Hanging(Driver):
    release = threading.Event()

    def switch(self, channel, on):
        self.release.wait(30)


def test_a_port_that_never_returns_is_called_stuck_and_the_others_go_off(stack, monkeypatch):
    monkeypatch.setitem(DRIVERS.built_in, "hanging", f"{__name__}:Hanging")
    rig = Rig(stack, board(driver="modbus"))
    rig.emulator.switch_mask(0xFF)
    stack.callback(Hanging.release.set)
    reports, hung = [], Board(id="hung", driver="hanging", channels=1)
    bank = Bank([Wiring.of(hung, {}), Wiring.of(rig.board, {})], reports.append)
    wait_for(lambda: reports and not rig.emulator.mask)
    monkeypatch.setattr("chargectl.drivers.relays.bank.patience_s", lambda wirings: 0.1)
    assert bank.close()["hung"].reason == STUCK and not bank.closed
