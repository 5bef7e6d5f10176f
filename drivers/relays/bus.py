"""The boards on one port, and whose turn it is."""

import time
from collections.abc import Callable, Sequence

from chargectl.config.boards import Wiring
from chargectl.drivers import clock
from chargectl.drivers.relays.readback import TRIES
from chargectl.drivers.relays.registry import bus_of, make_drivers
from chargectl.drivers.relays.relays import CHARGERS_FIRST_S, Relays
from chargectl.drivers.relays.reports import Report

_GRACE_S = 5.0  # This allows for opening a port or connecting, on a busy machine.
_LOOK_S = 0.05  # `settle` checks this often whether to give up, and whether another port has done its part.
_LAGS = 3  # An on, its off and the repeat of that off may each take one lag to show in the read-back.
_OFF_TIMES = 4  # A failing board is swept at each try, and the previous command may still be going out.


class Bus:
    def __init__(self, boards: Sequence[Relays]) -> None:
        self.boards = {relays.board.id: relays for relays in boards}
        self._turns = dict.fromkeys(self.boards, 0.0)

    def due_at(self, now: float) -> float:
        """When to `act` next. A frame is chosen only after the gap, so that a new off can still go first."""
        return min(max(relays.due(now)[0], relays.driver.free_at()) for relays in self.boards.values())

    def act(self, now: float) -> list[Report]:
        """Make the most urgent exchange that is due, if any."""
        dues = {board: relays.due(now) for board, relays in self.boards.items()}
        ready = [(urgency, self._turns[board], board) for board, (at, urgency) in dues.items() if at <= now]
        if not ready:
            return []
        board = min(ready)[2]
        self._turns[board] = now
        return self.boards[board].act(now)

    def settle(self, serial: int, give_up: Callable[[], bool] = lambda: False) -> dict[str, Report]:
        """Work on this thread until every board has answered for that command, or failed."""
        reports: dict[str, Report] = {}
        while len(reports) < len(self.boards) and not give_up():
            now = clock.now()
            if (wait_s := self.due_at(now) - now) > 0:
                time.sleep(min(wait_s, _LOOK_S))
                continue
            for report in self.act(clock.now()):
                if report.settled and report.serial == serial:
                    reports[report.board] = report
        return reports

    def close(self) -> None:
        for relays in self.boards.values():
            relays.driver.close()


def buses(wirings: Sequence[Wiring], force: bool = False) -> list[Bus]:
    groups: dict[str, list[Wiring]] = {}
    for wiring in wirings:
        groups.setdefault(bus_of(wiring.board), []).append(wiring)
    ports = [
        list(map(Relays, group, make_drivers([wiring.board for wiring in group], force)))
        for group in groups.values()
    ]
    boards = [relays for port in ports for relays in port]
    for relays in boards:
        if relays.wiring.steps_for_others:
            relays.charger_boards = [other for other in boards if other is not relays]
    return list(map(Bus, ports))


def off_time_s(wirings: Sequence[Wiring], everything: bool = False) -> float:
    """About how long the slowest port takes to switch off any choice of chargers, or else `everything`.

    On a shared bus, it allows for one wait on a unit that does not answer.
    """
    times = [0.0]
    for boards in (list(bus.boards.values()) for bus in buses(wirings)):
        waiting_s = max(relays.board.timeout_s for relays in boards) * (len(boards) > 1)
        exchanges_s = [(_off_writes(relays, everything) + 1) * relays.driver.exchange_s for relays in boards]
        times.append(waiting_s + sum(exchanges_s))
    return max(times)


def _off_writes(relays: Relays, everything: bool) -> int:
    board, takes_mask = relays.board, relays.driver.takes_mask
    if board.lease_s or not takes_mask(relays.wiring.inverted):
        return board.channels
    if everything or board.mask_order or takes_mask([channel == 0 for channel in range(board.channels)]):
        return 1
    used = len(relays.wiring.polarities) + len(relays.wiring.step_relays)
    return max(1, (used or board.channels) - 1)  # At worst, all but one go off, coil by coil.


def patience_s(wirings: Sequence[Wiring]) -> float:
    """How long a port may take to answer for a command, before it counts as stuck."""
    waits_s = [sum(map(_failing_s, bus.boards.values())) for bus in buses(wirings)]
    steps_s = CHARGERS_FIRST_S * any(wiring.steps_for_others for wiring in wirings)
    return _GRACE_S + steps_s + _OFF_TIMES * off_time_s(wirings) + max(waits_s, default=0.0)


def _failing_s(relays: Relays) -> float:
    """How long a board that answers nothing takes to be given up: each try is a sweep of timeouts."""
    board = relays.board
    writes = 2 if relays.driver.takes_mask(relays.wiring.inverted) else board.channels
    waits_s = board.settle_s + relays.driver.poll_s + _LAGS * board.lag_s
    return waits_s + TRIES * (writes + 1) * board.timeout_s
