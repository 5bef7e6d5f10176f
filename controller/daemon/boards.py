"""The core's chargers as channels of boards: commands out, and reports in."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.switching import UNKNOWN
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.status import Faults
from chargectl.drivers.relays.bank import STUCK, Bank, switch_off
from chargectl.drivers.relays.bus import off_time_s, patience_s
from chargectl.drivers.relays.reports import OffOutcome, Report

_SLACK_S = 0.1  # within which the ports' threads may already have given up on the loop


class Boards:
    def __init__(self, testbed: Testbed, wake: Callable[[], None]) -> None:
        self._testbed, self._wake, self._wirings = testbed, wake, testbed.wirings()
        self._numbers = {board.id: number for number, board in enumerate(testbed.boards)}
        self._channels = {b: [c.coil for c in testbed.chargers if c.board == b] for b in self._numbers}
        self.latency_s, self.patience_s = off_time_s(self._wirings), patience_s(self._wirings)
        self._alive_until = math.inf
        self._bank: Bank | None = None
        self._leaving: Bank | None = None
        self._inbox: deque[Report | Exception] = deque()
        self._last: dict[str, Report] = {}
        self._serial, self._rescuer = -1, Worker("rescuer")
        self._forced: set[str] = set()
        self.read_back: set[str] = set()  # the boards known to give their state, so that silence is a fault

    def drive(self, core: Core, now: float, alive_until: float) -> None:
        """Hold the ports for as long as the core leads, pass it their reports, and them its command."""
        if core.leader and not self._bank and (not self._leaving or self._leaving.closed):
            self._inbox.clear()
            self._wirings = [replace(w, read_back=w.board.id in self.read_back) for w in self._wirings]
            self._bank, self._leaving = Bank(self._wirings, self._tell), None
            self._forced, self._serial = set(), -1
        elif self._bank and not core.leader:
            self._bank.begin_closing()
            self._bank, self._leaving, self._last = None, self._bank, {}
            for board, channels in self._channels.items():
                core.report(self._numbers[board], 0, [UNKNOWN] * len(channels), [True] * len(channels), now)
        while self._bank and self._inbox:
            self._pass_on(core, self._inbox.popleft(), now)
        if now > self._alive_until - _SLACK_S and core.switching.commanded.any():
            core.interrupt(now)
        for last in self._last.values():
            if now - last.at > self.patience_s and not all(last.failed):
                unknown, failed = (None,) * len(last.power), (True,) * len(last.power)
                self._inbox.append(
                    replace(last, power=unknown, failed=failed, at=now, settled=True, fault=STUCK)
                )
        core.step(now)
        if self._bank:
            if self._serial != core.switching.serial:
                self._serial = core.switching.serial
                self._bank.command(self._power(core), self._serial)
            self._bank.keep_alive(alive_until)  # last, so that a lapsed command is never revived
        self._alive_until = alive_until

    def insist(self) -> None:
        if self._bank:
            self._bank.insist()

    @property
    def settled(self) -> bool:
        """Whether every board has done as it was last told, or is degraded."""
        reports = [self._last.get(board) for board in self._numbers] if self._bank else []
        return all(r and r.settled and (r.serial == self._serial or all(r.failed)) for r in reports)

    def off_outcomes(self) -> dict[str, OffOutcome]:
        """How an off stands on each board whose port we hold."""
        outcomes = {}
        for board in self._numbers if self._bank else ():
            report = self._last.get(board)
            if report and report.settled and report.serial == self._serial:
                outcomes[board] = report.off_outcome
            else:
                outcomes[board] = OffOutcome(
                    "failed", (report and report.fault) or "it has not confirmed yet"
                )
        return outcomes

    def faults(self) -> Faults:
        return {("board", b): f'board "{b}" is degraded: {r.fault}' for b, r in self._last.items() if r.fault}

    def listed(self) -> list[dict[str, Any]]:
        listed = []
        for board in self._testbed.boards:
            report = self._last.get(board.id)
            working = "ok" if report and report.read_back else "unconfirmed"
            state = "closed" if not report else "degraded" if report.fault else working
            listed.append(
                {"id": board.id, "driver": board.driver, "state": state, "fault": report and report.fault}
            )
        return listed

    def close(self) -> dict[str, OffOutcome]:
        """Switch everything off. Returns how that ended on each board whose port we held."""
        self._rescuer.close(2)
        bank, self._bank = self._bank or self._leaving, None
        return bank.close() if bank else {}

    def _tell(self, report: Report | Exception) -> None:
        self._inbox.append(report)
        self._wake()

    def _power(self, core: Core) -> dict[str, list[bool]]:
        power = {board.id: [False] * board.channels for board in self._testbed.boards}
        for charger, on in zip(self._testbed.chargers, core.switching.commanded.tolist(), strict=True):
            power[charger.board or ""][charger.coil] = on
        return power

    def _pass_on(self, core: Core, report: Report | Exception, now: float) -> None:
        if isinstance(report, Exception):
            raise report
        last, self._last[report.board] = self._last.get(report.board), report
        if report.read_back:
            self.read_back.add(report.board)
        if last and (last.serial, last.power, last.failed) == (report.serial, report.power, report.failed):
            return
        channels = self._channels[report.board]
        states = [UNKNOWN if (on := report.power[channel]) is None else int(on) for channel in channels]
        core.report(
            self._numbers[report.board],
            report.serial,
            states,
            [report.failed[c] for c in channels],
            report.at,
        )
        core.step(now)
        if report.locked and self._testbed.store.redis_url and report.board not in self._forced:
            # We hold the lease, so whoever has the port has frozen with its relays as they were.
            self._forced.add(report.board)
            wiring = self._wirings[self._numbers[report.board]]
            self._rescuer.submit(lambda: switch_off([wiring], force=True))


class NoBoards(Boards):
    """For a dry run: no port is opened, and the core is told that its commands were carried out."""

    def drive(self, core: Core, now: float, alive_until: float) -> None:
        while core.step(now) or self._serial != core.switching.serial:
            self._serial = core.switching.serial
            core.confirm_all(now)
