"""Trials of one board for `ctl selftest`: a channel on and off, and how its timer behaves."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Literal

from chargectl.drivers import clock
from chargectl.drivers.relays.bus import Bus
from chargectl.drivers.relays.driver import BoardError, Coils, Driver
from chargectl.drivers.relays.readback import TRIES
from chargectl.drivers.relays.relays import Relays
from chargectl.drivers.relays.reports import Report

Renewal = Literal["restarts", "drops", "ignored", "unseen", "endless"]

# These times are in lengths of the pulse. A renewal that works ends the pulse at 1.5, an ignored one at 1.
_RENEWED_AT = 0.5
_RESTARTED_AFTER = 1.25
WATCHED_FOR = 2.0

_STEP_S = 0.01
_serials = itertools.count(1)  # Commands are numbered globally, since a board may be in several `Trials`.


class Trials:
    def __init__(self, bus: Bus, aborted: Callable[[], bool], longest_s: float = math.inf) -> None:
        """No trial keeps a channel on for more than `longest_s`."""
        self._bus, self._aborted, self._longest_s = bus, aborted, longest_s
        self.findings: dict[str, str] = {}  # by board; a driver forgets them at each sweep

    def driver(self, board: str) -> Driver:
        return self._bus.boards[board].driver

    def all_off(self) -> dict[str, Report]:
        """Sweeps every board on the bus off, and returns the report of each."""
        serial = next(_serials)
        for relays in self._bus.boards.values():
            relays.want([False] * relays.board.channels, serial)
            relays.sweep()
        return self._bus.settle(serial)

    def channel(self, board: str, channel: int, seconds: float) -> str | None:
        """Switches the channel on for about that long, and off again. Returns what was wrong, if anything."""
        relays, disagreement = self._bus.boards[board], None
        end = clock.now() + max(seconds, min(relays.driver.echo_s, self._longest_s / 2))
        try:
            on = self._switch_on(board, channel)
            while clock.now() < end and not self._aborted():
                self._bus.act(clock.now())
                time.sleep(_STEP_S)
            if relays.driver.echo_s and not relays.is_confirmed_on(channel):
                disagreement = "its on was only echoed, and then it read back off. Check the plug"
            elif on and on.power[channel] and on.read_back and not self._aborted():
                disagreement = _cross_check(relays, channel)
            if findings := self.driver(board).findings():
                self.findings[board] = findings
        finally:
            off = self.all_off()[board]
        if not off.off:
            return off.fault
        if on is None:
            return "the test was stopped" if self._aborted() else "its on did not read back within max_on_s"
        return disagreement if on.power[channel] else on.fault

    def step_relay(self, board: str, channel: int) -> str | None:
        """Closes and opens a phase relay, with every charger on its bus off. Returns what was wrong."""
        try:
            on = self._switch_on(board, channel)
        finally:
            off = self.all_off()[board]
        if on and on.power[channel] and off.power[channel] is False:
            return None
        return (on and on.fault) or off.fault or "the test ended before it had read back"

    def renewal(self, board: str, channel: int, pulse_s: float) -> Renewal:
        """Start a timed pulse, renew it halfway, and watch when the relay opens. May raise BoardError.

        The pulse is timed from when it first shows, since the read-back may trail.
        """
        driver, seen, shown_after_s = self.driver(board), list[tuple[float, bool]](), None
        try:
            driver.pulse(channel, pulse_s)
            start, renewed = driver.switched_at(), False
            while not self._aborted():
                elapsed_s = clock.now() - start
                lag_s = driver.board.lag_s if shown_after_s is None else shown_after_s
                if elapsed_s >= min(WATCHED_FOR * pulse_s + lag_s, self._longest_s):
                    break
                if elapsed_s >= _RENEWED_AT * pulse_s and not renewed:
                    driver.pulse(channel, pulse_s)
                    renewed = True
                if (on := _read_all(driver)[channel]) and shown_after_s is None:
                    shown_after_s = elapsed_s
                if shown_after_s is not None:
                    seen.append(((elapsed_s - shown_after_s) / pulse_s, on))
                time.sleep(max(0.0, start + elapsed_s + driver.exchange_s / 2 - clock.now()))
        finally:
            self._bus.boards[board].note_foreign_on()
            driver.switch(channel, False)
        if not seen:
            return "unseen"
        if seen[-1][1]:
            return "endless"
        last_on = max(at for at, on in seen if on)
        if any(not on for at, on in seen if at < last_on):
            return "drops"
        return "restarts" if last_on > _RESTARTED_AFTER else "ignored"

    def _switch_on(self, board: str, channel: int) -> Report | None:
        """Switches that channel on and all others off. None if the test ended before the board answered."""
        serial, end = next(_serials), clock.now() + self._longest_s - self.driver(board).exchange_s
        for name, relays in self._bus.boards.items():
            relays.want([name == board and n == channel for n in range(relays.board.channels)], serial)
        return self._bus.settle(serial, lambda: self._aborted() or clock.now() > end).get(board)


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
        if wrong := _differing(driver, off, relays.board.lag_s):
            return _disagreement(f"after an off for this channel alone, channel {wrong} reads on")
    except BoardError as error:
        return _disagreement(str(error))
    return None


def _disagreement(how: str) -> str:
    return f"masks and single coils disagree: {how}. Check the driver, or set bank_write = false"


def _differing(driver: Driver, expected: list[bool], patience_s: float = 0.0) -> str:
    end = clock.now() + patience_s
    for reads in itertools.count(1):
        wrong = [channel + 1 for channel, on in _read_all(driver).items() if on != expected[channel]]
        if not wrong or (reads >= TRIES and clock.now() > end):
            break
    return ", ".join(map(str, wrong))


def _read_all(driver: Driver) -> Coils:
    coils: Coils = {}
    for shown in driver.read():
        coils |= shown
    return {channel: coils[channel] for channel in range(driver.board.channels)}
