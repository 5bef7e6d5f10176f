"""Trials of one board for `ctl selftest`: a channel on and off, and how its timer behaves."""

import time
from collections.abc import Callable
from typing import Literal

from chargectl.drivers import clock
from chargectl.drivers.relays.bus import Bus
from chargectl.drivers.relays.driver import BoardError, Coils, Driver
from chargectl.drivers.relays.mismatches import TRIES
from chargectl.drivers.relays.relays import Relays
from chargectl.drivers.relays.reports import Report

Renewal = Literal["restarts", "drops", "ignored", "unseen", "endless"]

# In lengths of the pulse. A renewal that works ends it at 1.5, and one that is ignored at 1.
_RENEWED_AT = 0.5
_RESTARTED_AFTER = 1.25
WATCHED_FOR = 2.0

_STEP_S = 0.01


class Trials:
    def __init__(self, bus: Bus, aborted: Callable[[], bool]) -> None:
        self._bus, self._aborted, self._serial = bus, aborted, 0

    def driver(self, board: str) -> Driver:
        return self._bus.boards[board].driver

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
        end, disagreement = clock.now() + seconds, None
        try:
            on = self.switch(board, channel)[board]
            while clock.now() < end and not self._aborted():
                self._bus.act(clock.now())
                time.sleep(_STEP_S)
            if on.power[channel] and on.read_back:
                disagreement = _cross_check(self._bus.boards[board], channel)
        finally:
            off = self.switch()[board]
        if not off.off:
            return off.fault
        return disagreement if on.power[channel] else on.fault

    def step_relay(self, board: str, channel: int) -> str | None:
        """Closed and opened again, with every charger on its bus off. Returns what was wrong."""
        try:
            on = self.switch(board, channel)[board]
        finally:
            off = self.switch()[board]
        return None if on.power[channel] and off.power[channel] is False else on.fault or off.fault

    def renewal(self, board: str, channel: int, pulse_s: float) -> Renewal:
        """Start a timed pulse, renew it halfway, and watch when the relay opens. May raise BoardError."""
        driver, seen = self.driver(board), list[tuple[float, bool]]()
        try:
            driver.pulse(channel, pulse_s)
            start, renewed = driver.switched_at(), False
            while (elapsed := (clock.now() - start) / pulse_s) < WATCHED_FOR and not self._aborted():
                if elapsed >= _RENEWED_AT and not renewed:
                    driver.pulse(channel, pulse_s)
                    renewed = True
                seen.append((elapsed, _read_all(driver)[channel]))
                time.sleep(max(0.0, start + elapsed * pulse_s + driver.exchange_s / 2 - clock.now()))
        finally:
            driver.switch(channel, False)
        last_on = max((at for at, on in seen if on), default=None)
        if last_on is None:
            return "unseen"
        if seen[-1][1]:
            return "endless"
        if any(not on for at, on in seen if at < last_on):
            return "drops"
        return "restarts" if last_on > _RESTARTED_AFTER else "ignored"


def _cross_check(relays: Relays, channel: int) -> str | None:
    """A board whose masks are misplaced alike in writing and in reading agrees with itself.

    So the channel, which is on, is written by mask, and must then go off by its own address.
    """
    driver, off = relays.driver, list(relays.wiring.inverted)
    on = [coil != (number == channel) for number, coil in enumerate(off)]
    if not driver.takes_mask(on) or relays.board.lease_s:  # with a lease, no mask switches anything on
        return None
    try:
        driver.switch_all(on)
        if wrong := _differing(driver, on):
            return _disagreement(f"a mask for this channel alone moved channel {wrong}")
        driver.switch(channel, off[channel])
        if wrong := _differing(driver, off):
            return _disagreement(f"after an off for this channel alone, channel {wrong} reads on")
    except BoardError as error:
        return _disagreement(str(error))
    return None


def _disagreement(how: str) -> str:
    return f"masks and single coils disagree: {how}. Check the driver, or set bank_write = false"


def _differing(driver: Driver, expected: list[bool]) -> str:
    for _ in range(TRIES):
        wrong = [channel + 1 for channel, on in _read_all(driver).items() if on != expected[channel]]
        if not wrong:
            break
    return ", ".join(map(str, wrong))


def _read_all(driver: Driver) -> Coils:
    coils: Coils = {}
    for shown in driver.read():
        coils |= shown
    return {channel: coils[channel] for channel in range(driver.board.channels)}
