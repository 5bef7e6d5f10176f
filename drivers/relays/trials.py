"""Trials of one board for `ctl selftest`: a channel on and off, and how its timer behaves."""

import time
from collections.abc import Callable
from typing import Literal

from chargectl.drivers.relays.bus import Bus
from chargectl.drivers.relays.reports import Report

Renewal = Literal["restarts", "drops", "ignored", "unseen", "endless"]

PULSE_S = 1.0
LONGEST_TIMER_TRIAL_S = 2 * PULSE_S


class Trials:
    def __init__(self, bus: Bus, aborted: Callable[[], bool]) -> None:
        self._bus, self._aborted, self._serial = bus, aborted, 0

    def switch(self, board: str | None = None, channel: int = 0) -> dict[str, Report]:
        """Have only that channel on, or none. Returns the word of every board on the bus."""
        self._serial += 1
        for name, relays in self._bus.boards.items():
            relays.want([name == board and n == channel for n in range(relays.board.channels)], self._serial)
            if board is None:
                relays.insist()
        return self._bus.settle(self._serial)

    def channel(self, board: str, channel: int, seconds: float) -> str | None:
        """On for about that long, and off again. Returns what was wrong."""
        end = time.monotonic() + seconds
        try:
            on = self.switch(board, channel)[board]
            while time.monotonic() < end and not self._aborted():
                self._bus.act(time.monotonic())
                time.sleep(0.01)
        finally:
            off = self.switch()[board]
        return None if on.power[channel] and off.off else (on.fault if off.off else off.fault)

    def has_timer(self, board: str) -> bool:
        return self._bus.boards[board].protocol.pulse(0, PULSE_S) is not None

    def renewal(self, board: str, channel: int) -> Renewal:
        """Start a timed pulse, renew it halfway, and watch when the relay opens. May raise BoardError."""
        protocol, link = self._bus.boards[board].protocol, self._bus.link
        pulse = protocol.pulse(channel, PULSE_S)
        assert pulse, "only a board with a timer is tried"
        seen: list[tuple[float, bool]] = []
        try:
            link.exchange(pulse, protocol)
            start, renewed = link.sent_at, False
            while (elapsed := (time.monotonic() - start) / PULSE_S) < 1.9 and not self._aborted():
                if elapsed >= 0.5 and not renewed:
                    link.exchange(pulse, protocol)
                    renewed = True
                seen += [(elapsed, link.exchange(read, protocol)[channel]) for read in protocol.read()]
        finally:
            link.exchange(protocol.switch(channel, False), protocol)
        last_on = max((at for at, on in seen if on), default=None)
        if last_on is None:
            return "unseen"
        if seen[-1][1]:
            return "endless"
        if any(not on for at, on in seen if at < last_on):
            return "drops"
        return "restarts" if last_on > 1.25 else "ignored"
