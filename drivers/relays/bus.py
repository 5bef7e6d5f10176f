"""The boards on one port, and whose turn it is."""

import time
from collections.abc import Sequence

from chargectl.config.boards import Wiring
from chargectl.drivers.relays.link import Link
from chargectl.drivers.relays.registry import bus_of
from chargectl.drivers.relays.relays import TRIES, Relays
from chargectl.drivers.relays.reports import Report

_GRACE_S = 5.0


class Bus:
    def __init__(self, wirings: Sequence[Wiring], force: bool = False) -> None:
        self.boards = {wiring.board.id: Relays(wiring) for wiring in wirings}
        self.link = Link(self.boards[wirings[0].board.id].protocol, force)
        self._turns = dict.fromkeys(self.boards, 0.0)

    def due_at(self, now: float) -> float:
        """The gap is waited out before the frame is chosen, so that a new off can still go first."""
        return max(min(relays.due(now)[0] for relays in self.boards.values()), self.link.free_at)

    def act(self, now: float) -> list[Report]:
        """Make the most urgent exchange that is due, if any."""
        dues = {board: relays.due(now) for board, relays in self.boards.items()}
        ready = [(urgency, self._turns[board], board) for board, (at, urgency) in dues.items() if at <= now]
        if not ready:
            return []
        board = min(ready)[2]
        self._turns[board] = now
        return self.boards[board].act(self.link, now)

    def settle(self, serial: int) -> dict[str, Report]:
        """Work on this thread until every board has answered for that command, or failed."""
        reports: dict[str, Report] = {}
        while len(reports) < len(self.boards):
            now = time.monotonic()
            time.sleep(max(0.0, self.due_at(now) - now))
            for report in self.act(time.monotonic()):
                if report.settled and report.serial == serial:
                    reports[report.board] = report
        return reports


def buses(wirings: Sequence[Wiring], force: bool = False) -> list[Bus]:
    groups: dict[str, list[Wiring]] = {}
    for wiring in wirings:
        groups.setdefault(bus_of(wiring.board), []).append(wiring)
    return [Bus(group, force) for group in groups.values()]


def off_time_s(wirings: Sequence[Wiring]) -> float:
    """About how long the slowest port takes to switch everything off, even beside a silent unit."""
    times = [0.0]
    for boards in (list(bus.boards.values()) for bus in buses(wirings)):
        waiting_s = max(relays.board.timeout_s for relays in boards) * (len(boards) > 1)
        times.append(waiting_s + sum(relays.off_s for relays in boards))
    return max(times)


def patience_s(wirings: Sequence[Wiring]) -> float:
    """How long a port may take to answer for a command, before it counts as stuck."""
    waits_s = sum(wiring.board.settle_s + 2 * TRIES * wiring.board.timeout_s for wiring in wirings)
    return _GRACE_S + 4 * off_time_s(wirings) + waits_s
