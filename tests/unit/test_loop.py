"""The control loop, passed by hand, with the real driver and an emulated board."""

import threading
import time
from pathlib import Path

import numpy as np
import serial

from chargectl.config.load import from_data
from chargectl.controller.core.events import Hold, PeriodBegan
from chargectl.controller.core.messages import Proposal
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.drivers import clock
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.wire import Wire
from tests.lab import RACK, bare_components, hungry
from tests.servers import wait_for


class Daemon:
    """`ahead_s` is added to the loop's clock, as a suspend would be."""

    def __init__(self, stack, **changes):
        testbed = from_data(hungry(RACK | {"timeout_s": 2}, **changes))
        self.board, self.ahead_s = make_emulator(testbed.boards[0]), 0.0
        stack.enter_context(Wire([self.board], Path("rack").absolute()))
        Path("state").mkdir()
        self.components = bare_components(testbed, clock=lambda: clock.now() + self.ahead_s)
        self.loop = Loop(self.components)
        self.core = self.loop.core
        stack.callback(self.loop.close)
        self.run_until(lambda: not self.core.interlock.starting and not self.core.relays.failed.any())

    def tick(self):
        with self.loop.changed:
            self.loop.tick()

    def run_until(self, condition):
        return wait_for(lambda: self.tick() or condition())

    def hold_on(self):
        self.core.handle(Hold(0, True, self.components.clock() + 1e6))
        self.run_until(lambda: self.board.coils[0] and self.components.boards.settled)

    def faults(self):
        return {fault["kind"]: fault["text"] for fault in self.loop.snapshot().surroundings["faults"]}


def test_the_boards_go_off_when_the_loop_stops_passing_and_it_then_knows(stack):
    daemon = Daemon(stack, limits={"min_dwell_s": 0.5})
    daemon.hold_on()
    wait_for(lambda: not daemon.board.coils[0], "the dead-man timer")
    daemon.tick()
    assert not daemon.core.relays.commanded.any() and daemon.core.relays.duty.dwelling(clock.now())[0]
    unknown = wait_for(lambda: [s for s in RecordReader(Path("state")).switches(0, 1e12) if s["unknown"]])
    assert unknown[-1]["unknown"] == ["c1"]


def test_after_a_suspend_old_readings_are_stale_and_so_are_those_that_had_queued_up(stack):
    daemon = Daemon(stack, control={"stale_after_s": 600})
    daemon.components.intake.simulated(0, 0.0)
    daemon.run_until(lambda: any(daemon.board.coils))
    daemon.ahead_s = 3600
    daemon.components.intake.simulated(1, 0.0)
    daemon.run_until(lambda: daemon.core.estimates.seen[1] and not any(daemon.board.coils))
    assert not daemon.core.estimates.fresh(daemon.components.clock()).any()


def test_the_clock_is_one_that_counts_a_suspend(monkeypatch):
    monkeypatch.setattr("time.clock_gettime", lambda which: which)
    assert clock.now() == time.CLOCK_BOOTTIME


def test_a_port_whose_thread_hangs_is_a_fault_and_its_relays_are_unknown(stack, monkeypatch):
    daemon, freed, stuck = Daemon(stack), threading.Event(), threading.Event()
    stack.callback(freed.set)
    write = serial.Serial.write
    monkeypatch.setattr(serial.Serial, "write", lambda *call: stuck.set() or (freed.wait() and write(*call)))
    daemon.run_until(stuck.is_set)
    daemon.components.boards.patience_s = 0.05
    assert "stuck" in daemon.run_until(lambda: daemon.faults().get("board"))
    assert daemon.core.relays.failed.all() and daemon.core.relays.maybe_on.all()


def test_a_hung_learner_is_a_fault_that_ends_with_it(stack, monkeypatch):
    daemon, freed, hung = Daemon(stack), threading.Event(), threading.Event()
    stack.callback(freed.set)
    monkeypatch.setattr(
        daemon.components.planning.policy.learning, "observe", lambda _: hung.set() or freed.wait()
    )
    daemon.run_until(hung.is_set)
    daemon.ahead_s = 4
    assert "nothing is planned" in daemon.faults()["learner"]
    freed.set()
    daemon.run_until(lambda: "learner" not in daemon.faults())


def test_the_first_start_keeps_min_dwell_s_too(stack):
    daemon = Daemon(stack, limits={"min_dwell_s": 1000})
    daemon.core.handle(Hold(0, True, clock.now() + 1e6))
    daemon.tick()
    assert "min_dwell_s" in daemon.loop.snapshot().status()["chargers"][0]["reason"]
    assert not daemon.core.relays.commanded.any()


def test_a_phase_step_that_is_switched_hot_is_on_the_record(stack):
    first, *others = hungry(RACK)["chargers"]
    hot = first | {"phase_steps": 2, "phase_hot_switch": True, "phase_channels": [8]}
    daemon = Daemon(stack, chargers=[hot, *others], control={"period_s": 100})
    daemon.components.intake.simulated(0, 0.0)
    daemon.run_until(lambda: daemon.core.estimates.seen[0])
    for step in (0, 1):
        proposal = Proposal(on=np.arange(3) == 0, steps=np.array([step, 0, 0]), by="test")
        daemon.core.handle(PeriodBegan(clock.now(), proposal))
        daemon.run_until(lambda: daemon.core.relays.commanded[0] and daemon.core.relays.settled)
    switches = RecordReader(Path("state")).switches
    wait_for(lambda: {"c1": 1} in [switch["phase_step"] for switch in switches(0, 1e12)])


def test_a_daemon_that_has_lost_its_lease_is_not_settled_until_it_has_let_go_of_the_port(stack):
    """Or `ctl stop` would take its lock on the port for another daemon's."""
    daemon = Daemon(stack)
    daemon.hold_on()
    boards = daemon.components.boards
    list(boards.reports(clock.now(), leading=False))
    wait_for(lambda: boards.settled)
    serial.Serial("rack", exclusive=True).close()
    assert not daemon.board.coils[0]
