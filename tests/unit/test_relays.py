"""One board's exchanges, a step at a time, with no daemon above it that could cover a mistake."""

import pytest

from chargectl.config.boards import Wiring
from chargectl.drivers.relays.bank import Bank
from chargectl.drivers.relays.bus import buses
from tests.virtual_lab import BOARDS, two_chargers


class Board:
    """It has been swept, and has been read back as off."""

    def __init__(self, virtual_lab, settings):
        self.lab = virtual_lab(two_chargers(settings))
        self.device, self.serial, self.reports = self.lab.device, 0, []
        (self.bus,) = buses([Wiring.of(self.device.board, {})], False)
        self.relays = self.bus.boards["rack"]
        self.run(1)

    def want(self, *power):
        self.serial += 1
        self.relays.want(power, self.serial)

    def run(self, seconds):
        time, end = self.lab.time, self.lab.time.now + seconds
        while time.now < end:
            if self.bus.due_at(time.now) <= time.now:
                self.reports += self.bus.act(time.now)
            time.sleep(0.05)


@pytest.fixture
def board(virtual_lab):
    return Board(virtual_lab, BOARDS["modbus"])


def test_a_relay_that_keeps_coming_on_is_never_sent_an_on(board):
    for _ in range(2):
        board.device.move(0, True)
        board.run(2)
    board.want(True, True)
    board.run(2)
    assert board.device.coils == [False, True]


def test_a_new_on_waits_until_the_last_off_has_been_read_back(board):
    board.device.lag_s = 2.0
    board.want(True, False)
    board.run(3)
    board.want(False, False)
    board.run(0.5)
    board.want(True, False)
    board.run(1)
    assert board.device.coils == [False, False]
    board.run(4)
    assert board.device.coils == [True, False]


def test_a_board_that_comes_back_stays_off_until_it_is_commanded_again(board):
    board.want(True, False)
    board.run(1)
    board.device.gone_until = board.lab.time.now + 5
    board.run(15)
    assert board.device.coils == [False, False]


def test_a_new_connection_begins_with_a_sweep(board):
    board.device.commands.clear()
    board.relays.driver.link.close()
    board.run(2)
    assert [command[1:] for command in board.device.commands] == [(0, False), (1, False)]


def test_an_on_that_was_called_off_during_a_slow_connection_is_not_sent(board, monkeypatch):
    connect = board.relays.driver.connect
    monkeypatch.setattr(board.relays.driver, "connect", lambda: board.lab.wait(0.5) or connect())
    board.want(True, False)
    board.relays.act(board.lab.time.now)
    assert not board.device.moves


def test_an_off_beside_a_leased_relay_leaves_that_relay_s_timer_running(virtual_lab):
    board = Board(virtual_lab, BOARDS["waveshare"] | {"bank_write": True})
    board.want(True, True)
    board.run(1)
    board.want(True, False)
    board.run(0.05)
    board.lab.wait(7)
    assert board.device.coils == [False, False]


def test_a_relay_that_has_dropped_stays_open_until_it_is_wanted_off_and_then_on(board):
    board.want(True, False)
    board.run(1)
    board.device.reboot()
    board.run(2)
    board.want(True, True)
    board.run(2)
    assert board.device.coils == [False, True] and board.reports[-1].dropped == (0,)
    for first in (False, True):
        board.want(first, True)
        board.run(1)
    assert board.device.coils == [True, True] and not board.reports[-1].dropped


def test_a_stuck_relay_that_reads_off_for_a_moment_is_not_yet_believed(board):
    board.want(True, False)
    board.run(1)
    board.device.stuck = {0}
    board.want(False, False)
    board.run(5)
    board.device.stuck = set()
    board.lab.until(lambda: board.run(0.05) or not board.device.coils[0])
    board.run(0.5)
    assert board.reports[-1].fault
    board.run(10)
    assert board.reports[-1].off


def test_when_the_loop_stops_keeping_a_bank_alive_every_channel_is_sent_an_off(virtual_lab):
    lab = virtual_lab(two_chargers(BOARDS["lcus"]))
    bank = Bank([Wiring.of(lab.device.board, {})], lambda report: None)
    bank.keep_alive(lab.time.now + 5)
    bank.command({"rack": [True, False]}, 1)
    lab.until(lambda: lab.device.coils[0], 4)
    lab.device.commands.clear()
    lab.wait(6)
    assert {command[1:] for command in lab.device.commands if not command[2]} == {(0, False), (1, False)}
