"""The part of `ctl selftest` that switches: off first, each channel, the timers, and off again."""

import math
import threading
from contextlib import suppress
from itertools import takewhile

import numpy as np

from chargectl.config.errors import Fault
from chargectl.config.schema import Charger, Testbed
from chargectl.controller.bench.input_checks import InputChecks, Note
from chargectl.controller.bench.permission import SelftestPermission
from chargectl.controller.core.closures import Closures
from chargectl.controller.daemon.start_checks import why_not_now
from chargectl.controller.report.words import duration
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.lease_proofs import note_trial
from chargectl.drivers import clock
from chargectl.drivers.relays.bus import Bus, buses
from chargectl.drivers.relays.driver import BoardError
from chargectl.drivers.relays.selftest_trials import WATCHED_FOR, Trials
from chargectl.model.arrays import Bools

# The step, its subject, whether it passed (None if it was skipped or cannot be confirmed), and the detail.

_ON_S = 0.5  # long enough to hear the relay and to see the charger's lamp
_CLOSING_LEAD_S = 0.5  # for the offs, before off hours begin
_LONGEST_ON_S = 2.0  # the most that one channel's test transmits for, with its writes and reads
_RENEWALS = {
    "restarts": "renewing a pulse restarts the timer cleanly, and it ends by itself, so lease_s works",
    "drops": "renewing a pulse opens the relay for a moment. lease_s fails off, but chargers flicker",
    "ignored": (
        "renewing a pulse does not restart the timer. lease_s fails off, but chargers keep dropping out"
    ),
    "unseen": 'a pulse does not show in the read-back. If the relay clicked, lease_s needs status = "silent"',
    "endless": "a pulse does not end by itself. If the board has no timer, set lease_s = 0",
}


class RelayChecks:
    def __init__(self, testbed: Testbed, bench: Bench, note: Note) -> None:
        """Raises Fault if another daemon has the boards."""
        self._testbed, self._bench, self._note = testbed, bench, note
        self._inhibits, self._lease = bench.inhibits, None
        if shared := bench.redis():
            from chargectl.controller.daemon.redis_lease import Lease

            self._lease = Lease(shared, self._inhibits, testbed.store.lease_s)
            self._lease.start()
            if self._lease.taken:
                raise Fault(self.obstacle())
        self._wirings = {board: wiring for board, wiring in bench.wiring.boards.items() if wiring.in_file}
        # The chargers under these are skipped, and any other inhibit ends the test.
        self._hold_offs = [each for each in bench.inhibits.read() if each.kind == "hold"]
        self._allowed_for = {each.id for each in self._hold_offs}
        self._longest_s = testbed.limits.max_on_s or math.inf
        self._buses = buses(list(self._wirings.values()))
        self._trials = {
            board: trials
            for bus in self._buses
            for trials in [Trials(bus, self.aborted, self._longest_s)]
            for board in bus.boards
        }
        self.proven: dict[str, bool] = {}  # the boards that are off, and whether each has read-back
        self.ending = threading.Event()
        self.inputs, self._closures = InputChecks(testbed, note), Closures(testbed)
        self._closed_before = np.ones(len(testbed.chargers), bool)  # These are skipped too.

    def obstacle(self) -> str | None:
        """Why nothing may be switched on now."""
        return why_not_now(self._inhibits, self._lease)

    def aborted(self) -> bool:
        lease_lost = self._lease and not self._lease.is_held
        is_inhibited = any(each.id not in self._allowed_for for each in self._inhibits.read())
        is_closed = (self._closed_now() & ~self._closed_before).any()
        return bool(self.ending.is_set() or lease_lost or is_inhibited or is_closed)

    def _closed_now(self) -> Bools:
        self._closures.replace(self.inputs.closures())
        return self._closures.chargers(clock.now(), lead_s=_CLOSING_LEAD_S)

    def close(self) -> None:
        self.inputs.close()
        for bus in self._buses:
            bus.close()
        if self._lease:
            self._lease.close(everything_off=self.proven.keys() == self._wirings.keys())

    def note_use(self) -> None:
        """Store the wiring, so that `ctl off` finds these boards even after a crash or an edit."""
        for board in self.proven:
            self._bench.wiring.note(board, may_be_on=True)
        self._bench.wiring.save()

    def all_off(self, step: str) -> None:
        """Switch all ports off as one bus, so that phase steps on one wait for their chargers on another."""
        everything = Bus([relays for bus in self._buses for relays in bus.boards.values()])
        answers = Trials(everything, self.aborted).all_off()
        reports = [answers[board] for board in self._wirings]
        self.proven = {report.board: report.read_back for report in reports if report.off}
        self._bench.wiring.note_offs({report.board: report.off_outcome for report in reports})
        self._bench.wiring.save()
        for report in reports:
            proof = "every relay reads back off" if report.read_back else "written off, with no read-back"
            ok = report.off and (report.read_back or None)
            self._note(step, f'board "{report.board}"', ok, proof if report.off else str(report.fault))

    def longest_on_s(self, chargers: list[Charger]) -> float:
        """The longest that any of them will transmit, with the wait for a read-back that lags."""
        boards = {charger.board or "" for charger in chargers}
        times = [
            max(_LONGEST_ON_S, self._timer_trial_s(b) or 0) + self._wirings[b].board.lag_s for b in boards
        ]
        return min(max(times, default=0.0), self._longest_s)

    def permission(self) -> SelftestPermission:
        """Call it after the first `all_off`."""
        permission = SelftestPermission(self._testbed, not_off=self._wirings.keys() - self.proven.keys())
        self._closed_before = self._closed_now()
        permission.restrain(
            self._bench, self._hold_offs, self._closures.in_force(clock.now(), _CLOSING_LEAD_S)
        )
        return permission

    def permitted(self, chargers: list[Charger], permission: SelftestPermission) -> list[Charger]:
        """The chargers that may be tried. Each of the others is noted as skipped."""
        refusals = {charger.id: why for charger in chargers if (why := permission.why_skipped(charger))}
        for name, why in refusals.items():
            self._note("channel", name, None, f"skipped, since {why}")
        return [charger for charger in chargers if charger.id not in refusals]

    def transmit(self, chargers: list[Charger], permission: SelftestPermission) -> None:
        """Try each charger, then each board's timer. The chargers must be permitted, and on proven boards."""
        timed: dict[str, Charger] = {}
        for charger in chargers:
            board, channel = charger.board or "", charger.coil
            subject = f'{charger.id} (board "{board}", channel {charger.channel})'
            trials = self._trials[board]
            self._wait(permission.wait_s(charger))
            if self.aborted():
                self._note("channel", subject, False, "the test was stopped")
                return
            fault = trials.channel(board, channel, min(_ON_S, self._longest_s / 2))
            permission.note_off(charger)
            if fault:
                self._note("channel", subject, False, fault)
                if not trials.all_off()[board].off:
                    return
            else:
                proof = "both read back" if self.proven[board] else "unconfirmed"
                self._note("channel", subject, self.proven[board] or None, f"on and off again, {proof}")
                if trials.driver(board).has_timer and not self._wirings[board].inverted[channel]:
                    timed.setdefault(board, charger)
        for board, trials in self._trials.items():
            if findings := trials.findings.get(board):
                self._note("masks", f'board "{board}"', True, findings)
        for board, charger in timed.items():
            ok, detail = self._timer(board, charger.coil, after_s=permission.wait_s(charger))
            relied_on = bool(self._wirings[board].board.lease_s)
            self._note("lease", f'board "{board}"', ok if ok or relied_on else None, detail)
            if ok is not None:
                with suppress(OSError):  # at worst, the warning of an unproved lease stays
                    note_trial(self._bench.record, self._wirings[board].board, proved=ok)

    def stepped(self, board: str | None) -> list[Charger]:
        """The chargers that are proven off, and whose phase steps that board, or any, switches."""
        boards = [name for name in self.proven if board in (None, name)]
        return [c for name in boards for c in self._testbed.steps_on(name) if c.board in self.proven]

    def try_steps(self, chargers: list[Charger]) -> None:
        """Work each phase step while every charger is off. That does not show what the phase then is."""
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

    def _wait(self, seconds: float) -> None:
        if seconds > _LONGEST_ON_S:
            self._note("channel", "all", None, f"waiting {duration(seconds)} for min_dwell_s")
        end = clock.now() + seconds
        while clock.now() < end and not self.aborted():
            self.ending.wait(0.05)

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
        reads = driver.reads_back and driver.board.status != "silent"
        return seconds if driver.has_timer and reads and seconds <= self._longest_s else None

    def _timer(self, board: str, channel: int, after_s: float) -> tuple[bool | None, str]:
        trials = self._trials[board]
        pulse_s = trials.driver(board).trial_pulse_s()
        if not self._timer_trial_s(board):
            return None, f"skipped: it needs read-back, and a max_on_s of {WATCHED_FOR * pulse_s:g} or more"
        self._wait(after_s)
        try:
            renewal = None if self.aborted() else trials.renewal(board, channel, pulse_s)
        except BoardError as error:
            return False, f"the board does not take a timed pulse: {error}"
        if renewal is None or self.aborted():
            return False, "the test was stopped"
        return renewal == "restarts", _RENEWALS[renewal]
