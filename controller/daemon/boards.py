"""Turns the core's commands for chargers into channels of boards, and the boards' reports into events."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from chargectl.config.boards import Wiring
from chargectl.config.schema import Charger, Testbed
from chargectl.controller.core.events import BoardReport
from chargectl.controller.core.relay_states import UNKNOWN, UNKNOWN_STEP, RelayCommand
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import BoardStatus
from chargectl.drivers.relays.bank import STUCK, Bank, switch_off
from chargectl.drivers.relays.bus import off_time_s, patience_s
from chargectl.drivers.relays.readback import OWN_ON_CURE
from chargectl.drivers.relays.reports import NOT_YET, OffOutcome, Report

log = logging.getLogger(__name__)


class Boards:
    def __init__(self, testbed: Testbed, wake: Callable[[], None]) -> None:
        self._testbed, self._wake, self.wirings = testbed, wake, testbed.wirings()
        self._numbers = {board.id: number for number, board in enumerate(testbed.boards)}
        self._channels = {b: [c.coil for c in testbed.chargers if c.board == b] for b in self._numbers}
        self._stepped = {board: testbed.steps_on(board) for board in self._numbers}
        self.latency_s, self.patience_s = off_time_s(self.wirings), patience_s(self.wirings)
        self._bank: Bank | None = None
        self._closing_bank: Bank | None = None
        self._inbox: deque[Report | Exception] = deque()
        self._last: dict[str, Report] = {}
        self._serial, self._forced_offs = -1, Worker("forced off")
        self._forced: set[str] = set()
        self._watched_since = 0.0
        self.read_back: set[str] = set()  # the boards known to give their state, so that silence is a fault

    def recall(self, wirings: Sequence[Wiring]) -> None:
        """Use these wirings, which add what earlier runs knew. Call it before any port is opened."""
        self.wirings = list(wirings)
        self.read_back |= {wiring.board.id for wiring in wirings if wiring.read_back}

    def reports(self, now: float, *, leading: bool) -> Iterator[BoardReport]:
        """The boards' changes since the last call. This opens the ports while `leading`, or closes them."""
        if leading and not self._bank and not self._is_letting_go:
            self._inbox.clear()
            self.wirings = [replace(w, read_back=w.board.id in self.read_back) for w in self.wirings]
            self._bank, self._closing_bank = Bank(self.wirings, self._receive), None
            self._forced, self._serial = set(), -1
        elif self._bank and not leading:
            self._bank.begin_closing()
            self._bank, self._closing_bank, self._last = None, self._bank, {}
            for board, channels in self._channels.items():
                yield BoardReport(
                    self._numbers[board], 0, [UNKNOWN] * len(channels), [True] * len(channels), now
                )
        while self._bank and self._inbox:
            if isinstance(report := self._inbox.popleft(), Exception):
                raise report
            yield from self._changes(report)
        for last in list(self._last.values()):
            if now - max(last.at, self._watched_since) > self.patience_s and not all(last.failed):
                unknown, failed = (None,) * len(last.power), (True,) * len(last.power)
                yield from self._changes(
                    replace(last, power=unknown, failed=failed, at=now, settled=True, fault=STUCK, came_on=())
                )

    def note_lapse(self, now: float) -> None:
        """Restart the wait for reports: what held up the loop may have held up the ports' threads too."""
        self._watched_since = now

    def command(self, command: RelayCommand, alive_until: float) -> None:
        """Unless this is called again by `alive_until`, the ports' threads switch everything off."""
        if self._bank:
            if self._serial != command.serial:
                self._serial = command.serial
                self._bank.command(self._power(command), command.serial, self._sent_steps(command))
            self._bank.keep_alive(alive_until)  # last, so that a lapsed command is never revived

    def sweep(self) -> None:
        """Have the boards send their offs again, even to relays that are believed to be off."""
        if self._bank:
            self._bank.sweep()

    @property
    def settled(self) -> bool:
        """Whether every board has done as it was last told, or is degraded, or has been let go."""
        if self._is_letting_go:
            return False
        reports = [self._last.get(board) for board in self._numbers] if self._bank else []
        return all(r and r.settled and (self._is_current(r) or all(r.failed)) for r in reports)

    def off_outcomes(self) -> dict[str, OffOutcome]:
        """For each board whose port we hold, whether it is known to be off."""
        outcomes = {}
        for board in self._numbers if self._bank else ():
            if (report := self._last.get(board)) is None:
                outcomes[board] = OffOutcome("failed", NOT_YET)
            elif report.settled and self._is_current(report):
                outcomes[board] = report.off_outcome
            else:
                outcomes[board] = OffOutcome("failed", report.fault or NOT_YET, report.keeps_coming_on)
        return outcomes

    def faults(self) -> Faults:
        faults = Faults()
        for board, report in self._last.items():
            if report.fault:
                faults[FaultKind.BOARD, board] = f'board "{board}" is degraded: {report.fault}'
            if channels := ", ".join(str(channel + 1) for channel in report.came_on_lately):
                text = f'channel {channels} of board "{board}" came on by itself: it was sent an off'
                faults[FaultKind.RELAY, board] = f"{text}. {OWN_ON_CURE}"
        return faults

    def listed(self) -> list[BoardStatus]:
        listed = []
        for board in self._testbed.boards:
            entry = BoardStatus(id=board.id, driver=board.driver, state="closed", fault=None)
            if report := self._last.get(board.id):
                entry["fault"] = report.fault
                entry["state"] = "degraded" if report.fault else "ok" if report.read_back else "unconfirmed"
            listed.append(entry)
        return listed

    def close(self) -> dict[str, OffOutcome]:
        """Switch everything off. Returns how that ended on each board whose port we held."""
        self._forced_offs.close(2)
        bank, self._bank = self._bank or self._closing_bank, None
        return bank.close() if bank else {}

    @property
    def _is_letting_go(self) -> bool:
        """Whether the lease is lost, and the last off is still under way on ports that we have locked."""
        return bool(self._closing_bank and not self._closing_bank.closed)

    def _is_current(self, report: Report) -> bool:
        """Whether the report answers both the last command and the last sweep that was asked for."""
        return bool(self._bank and (report.serial, report.sweeps) == (self._serial, self._bank.sweeps))

    def _receive(self, report: Report | Exception) -> None:
        self._inbox.append(report)
        self._wake()

    def _power(self, command: RelayCommand) -> dict[str, list[bool]]:
        power = {board.id: [False] * board.channels for board in self._testbed.boards}
        for charger, on, step in zip(self._testbed.chargers, command.on.tolist(), command.steps, strict=True):
            power[charger.board or ""][charger.coil] = on
            for bit, coil in enumerate(charger.step_coils):
                power[charger.step_board or ""][coil] = bool(step >> bit & 1)
        return power

    def _sent_steps(self, command: RelayCommand) -> dict[str, dict[int, int]]:
        sent: dict[str, dict[int, int]] = {}
        for charger, step in zip(self._testbed.chargers, command.steps.tolist(), strict=True):
            if charger.phase_steps > 1 and not charger.phase_channels:
                sent.setdefault(charger.board or "", {})[charger.coil] = step
        return sent

    def _changes(self, report: Report) -> Iterator[BoardReport]:
        last, self._last[report.board] = self._last.get(report.board), report
        if report.read_back:
            self.read_back.add(report.board)
        for channel in report.came_on:
            log.warning(
                'channel %d of board "%s" is on, though we did not switch it', channel + 1, report.board
            )
        if last and _switching_state(last) == _switching_state(report):
            return
        number, channels = self._numbers[report.board], self._channels[report.board]
        if report.locked and self._testbed.store.redis_url and report.board not in self._forced:
            # We hold the lease, so whoever has the port has frozen with its relays as they were.
            self._forced.add(report.board)
            self._forced_offs.submit(lambda: switch_off([self.wirings[number]], force=True))
        yield BoardReport(
            board=number,
            serial=report.serial,
            states=[UNKNOWN if (on := report.power[channel]) is None else int(on) for channel in channels],
            failed=[report.failed[channel] for channel in channels],
            at=report.at,
            steps=[_step_in(report, charger) for charger in self._stepped[report.board]],
            dropped=[place for place, channel in enumerate(channels) if channel in report.dropped],
        )


def _switching_state(report: Report) -> tuple[object, ...]:
    return report.serial, report.power, report.failed, report.sent_steps, report.dropped


def _step_in(report: Report, charger: Charger) -> int:
    coils = charger.step_coils
    if any(report.failed[coil] or report.power[coil] is None for coil in coils or [charger.coil]):
        return UNKNOWN_STEP
    if not coils:
        return report.sent_steps.get(charger.coil, UNKNOWN_STEP)
    return sum(bool(report.power[coil]) << bit for bit, coil in enumerate(coils))
