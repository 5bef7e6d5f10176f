"""The part of `ctl selftest` that switches: off first, each channel, the timers, and off again."""

import math
import threading
from collections.abc import Callable
from itertools import takewhile

import numpy as np

from chargectl.config.schema import Charger, Testbed
from chargectl.controller.storage.locator import StateLocator
from chargectl.controller.storage.rescue import recalled
from chargectl.drivers import clock
from chargectl.drivers.relays.bus import buses
from chargectl.drivers.relays.driver import BoardError
from chargectl.drivers.relays.trials import WATCHED_FOR, Trials
from chargectl.model import build

# The step, its subject, whether it passed (None if it was skipped or cannot be confirmed), and the detail.
Note = Callable[[str, str, bool | None, str], None]

_ON_S = 0.5  # long enough to hear the relay and to see the charger's lamp
_LONGEST_ON_S = 2.0  # with the switching and the reads around it
_RENEWALS = {
    "restarts": "renewing a pulse restarts the timer cleanly, and it ends by itself, so lease_s works",
    "drops": "renewing a pulse opens the relay for a moment. lease_s fails off, but chargers flicker",
    "ignored": (
        "renewing a pulse does not restart the timer. lease_s fails off, but chargers keep dropping out"
    ),
    "unseen": 'a pulse does not show in the read-back. If the relay clicked, lease_s needs status = "silent"',
    "endless": "a pulse does not end by itself, so lease_s is no protection. Check the board's timer",
}


class RelayChecks:
    def __init__(self, testbed: Testbed, state: StateLocator, note: Note) -> None:
        self._testbed, self._stops, self._note = testbed, state.stops(), note
        wirings = recalled(state.note, testbed.wirings())
        self._wirings = {w.board.id: w for w in wirings if w.board.driver != "sim"}
        self._buses = buses(list(self._wirings.values()))
        self._trials = {
            board: trials
            for bus in self._buses
            for trials in [Trials(bus, self.aborted)]
            for board in bus.boards
        }
        self._longest_s = testbed.limits.max_on_s or math.inf
        self.proven: dict[str, bool] = {}  # the boards that are off, and whether each has read-back
        self.ending = threading.Event()

    def aborted(self) -> bool:
        return self.ending.is_set() or bool(self._stops.tokens())

    def close(self) -> None:
        for bus in self._buses:
            bus.close()

    def all_off(self, step: str) -> None:
        reports = [
            report for trials in dict.fromkeys(self._trials.values()) for report in trials.switch().values()
        ]
        self.proven = {report.board: report.read_back for report in reports if report.off}
        for report in reports:
            proof = "every relay reads back off" if report.read_back else "written off, with no read-back"
            ok = report.off and (report.read_back or None)
            self._note(step, f'board "{report.board}"', ok, proof if report.off else str(report.fault))

    def longest_on_s(self, chargers: list[Charger]) -> float:
        trials = [self._timer_trial_s(board) for board in {charger.board or "" for charger in chargers}]
        return max([_LONGEST_ON_S, *filter(None, trials)])

    def transmit(self, chargers: list[Charger]) -> None:
        """They must be on proven boards."""
        testbed, limits, timed = self._testbed, build.set_limits(self._testbed), dict[str, int]()
        # A relay of unknown state counts against the limits, as it does for the daemon.
        unknown = np.array([c.board in self._trials and c.board not in self.proven for c in testbed.chargers])
        for charger in chargers:
            board, channel = charger.board or "", charger.coil
            subject = f'{charger.id} (board "{board}", channel {charger.channel})'
            trials = self._trials[board]
            if self.aborted():
                self._note("channel", subject, False, "the test was stopped")
                return
            if obstacle := limits.obstacle(unknown, testbed.chargers.index(charger)):
                self._note("channel", subject, None, f"skipped, since it would break {obstacle}")
            elif fault := trials.channel(board, channel, min(_ON_S, self._longest_s / 2)):
                self._note("channel", subject, False, fault)
                if not trials.switch()[board].off:
                    return
            else:
                proof = "both read back" if self.proven[board] else "unconfirmed"
                self._note("channel", subject, self.proven[board] or None, f"on and off again, {proof}")
                if trials.driver(board).has_timer and not self._wirings[board].inverted[channel]:
                    timed.setdefault(board, channel)
        for board, trials in self._trials.items():
            if findings := trials.driver(board).findings():
                self._note("masks", f'board "{board}"', True, findings)
        for board, channel in timed.items():
            ok, detail = self._timer(board, channel)
            relied_on = bool(self._wirings[board].board.lease_s)
            self._note("lease", f'board "{board}"', ok if ok or relied_on else None, detail)

    def stepped(self, board: str | None) -> list[Charger]:
        """The chargers that are proven off, and whose phase steps that board, or any, switches."""
        boards = [name for name in self.proven if board in (None, name)]
        return [c for name in boards for c in self._testbed.steps_on(name) if c.board in self.proven]

    def try_steps(self, chargers: list[Charger]) -> None:
        """With every charger off. It does not show what the phase then is."""
        for charger in takewhile(lambda _: not self.aborted(), chargers):
            board = self._wirings[charger.step_board or ""].board
            subject = f'{charger.id} (board "{board.id}")'
            if not (charger.step_coils or board.sends_steps_apart):
                self._note("phase", subject, None, "skipped, since its step goes out only with an on")
            elif fault := self._step_fault(charger, board.id):
                self._note("phase", subject, False, fault)
            else:
                read = self.proven[board.id] if charger.step_coils else board.reads_steps
                what = "each of its relays closed and opened" if charger.step_coils else "each step was sent"
                proof = "and read back" if read else "unconfirmed"
                self._note("phase", subject, read or None, f"{what}, {proof}")

    def _step_fault(self, charger: Charger, board: str) -> str | None:
        trials = self._trials[board]
        for coil in charger.step_coils:
            if fault := trials.step_relay(board, coil):
                return fault
        for step in () if charger.step_coils else reversed(range(charger.phase_steps)):
            try:
                trials.driver(board).set_step(charger.coil, step, charger.phase_steps)
            except BoardError as error:
                return f"step {step} is not confirmed: {error}. {error.cure or trials.driver(board).advice}"
        return None

    def _timer_trial_s(self, board: str) -> float | None:
        """How long the trial of its timer may transmit for. None if there can be none."""
        driver = self._trials[board].driver(board)
        seconds = WATCHED_FOR * driver.trial_pulse_s()
        return seconds if driver.has_timer and self.proven[board] and seconds <= self._longest_s else None

    def _timer(self, board: str, channel: int) -> tuple[bool | None, str]:
        trials = self._trials[board]
        pulse_s = trials.driver(board).trial_pulse_s()
        if not self._timer_trial_s(board):
            return None, f"skipped: it needs read-back, and a max_on_s of {WATCHED_FOR * pulse_s:g} or more"
        rested = clock.now() + self._testbed.limits.min_dwell_s
        while clock.now() < rested and not self.aborted():
            self.ending.wait(0.05)
        try:
            renewal = None if self.aborted() else trials.renewal(board, channel, pulse_s)
        except BoardError as error:
            return False, f"the board does not take a timed pulse: {error}"
        if renewal is None or self.aborted():
            return False, "the test was stopped"
        return renewal == "restarts", _RENEWALS[renewal]
