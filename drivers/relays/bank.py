"""All the boards, each port on a thread of its own so that none holds up another."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence

from chargectl.config.boards import Wiring
from chargectl.drivers import clock
from chargectl.drivers.relays.bus import Bus, buses, patience_s
from chargectl.drivers.relays.reports import OffOutcome, Report

PowerByBoard = Mapping[str, Sequence[bool]]  # power by board and channel
StepsByBoard = Mapping[str, Mapping[int, int]]  # the phase steps that drivers send, by board and channel

STUCK = "its port is stuck. Replug the adapter"

_LAPSE_CHECK_S = 0.1  # how soon an idle port sees that `keep_alive` has lapsed


class Bank:
    """Keeps the boards in the commanded state. Unless `keep_alive` is called in time, everything goes off."""

    def __init__(
        self,
        wirings: Sequence[Wiring],
        tell: Callable[[Report | Exception], None],
        force: bool = False,
        *,
        closing: bool = False,
    ) -> None:
        """`tell` is called from the ports' threads. An exception means that one of them has died.

        A bank that is `closing` from the start only switches everything off, once.
        """
        self._tell, self._wirings = tell, wirings
        self._command: tuple[PowerByBoard, int, StepsByBoard] = {}, 0, {}
        self._alive_until = -math.inf
        self._closing = closing
        self.sweeps = 0  # how many have been asked for
        self._outcomes: dict[str, OffOutcome] = {}
        self._workers = [(bus, threading.Event()) for bus in buses(wirings, force)]
        self._threads = [threading.Thread(target=self._work, args=w, daemon=True) for w in self._workers]
        for thread in self._threads:
            thread.start()

    def command(self, power: PowerByBoard, serial: int, steps: StepsByBoard | None = None) -> None:
        self._command = power, serial, steps or {}
        self._wake()

    def sweep(self) -> None:
        """Have every channel written off again, whatever it reads back as."""
        self.sweeps += 1
        self._wake()

    def keep_alive(self, until: float) -> None:
        self._alive_until = until

    def begin_closing(self) -> None:
        """Switch everything off and release the ports, without waiting for that."""
        self._closing = True
        self._wake()

    @property
    def closed(self) -> bool:
        return not any(thread.is_alive() for thread in self._threads)

    def close(self) -> dict[str, OffOutcome]:
        """Returns how the last off ended on each board."""
        self.begin_closing()
        end = clock.now() + patience_s(self._wirings)
        for thread in self._threads:
            thread.join(max(0.0, end - clock.now()))
        stuck = OffOutcome("failed", STUCK)
        return {wiring.board.id: self._outcomes.get(wiring.board.id, stuck) for wiring in self._wirings}

    def _wake(self) -> None:
        for _, event in self._workers:
            event.set()

    def _work(self, bus: Bus, wake: threading.Event) -> None:
        try:
            try:
                self._follow(bus, wake)
            finally:
                self._finish(bus)
        except Exception as error:  # A driver may be a plug-in, and raise anything.
            for board in bus.boards:
                self._outcomes.setdefault(board, OffOutcome("failed", f"its driver raised {error!r}"))
            self._tell(error)
        finally:
            bus.close()

    def _follow(self, bus: Bus, wake: threading.Event) -> None:
        serial_told, was_alive, swept = None, False, 0
        while not self._closing:
            wake.clear()
            sweeps, (power, serial, steps), now = self.sweeps, self._command, clock.now()
            alive = now < self._alive_until
            for board, relays in bus.boards.items():
                if (serial, alive) != (serial_told, was_alive):
                    wanted = (alive and power.get(board)) or [False] * relays.board.channels
                    relays.want(wanted, serial, steps.get(board))
                # Sweep on request, and also when `keep_alive` lapses while something is commanded on.
                if sweeps != swept or (was_alive and not alive and any(map(any, power.values()))):
                    relays.sweep(sweeps)
            serial_told, was_alive, swept = serial, alive, sweeps
            if (wait_s := bus.due_at(now) - now) > 0:
                wake.wait(min(wait_s, _LAPSE_CHECK_S))
                continue
            for report in bus.act(now):
                self._tell(report)

    def _finish(self, bus: Bus) -> None:
        serial = self._command[1] + 1
        for relays in bus.boards.values():
            relays.want([False] * relays.board.channels, serial)
            relays.sweep()
        for board, report in bus.settle(serial).items():
            self._outcomes[board] = report.off_outcome


def switch_off(wirings: Sequence[Wiring], force: bool = False) -> dict[str, OffOutcome]:
    """Switch every board off now, all ports at once. Returns what `Bank.close` does."""
    return Bank(wirings, lambda report: None, force, closing=True).close()
