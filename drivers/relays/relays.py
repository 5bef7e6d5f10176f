"""One board's relays: which frame it needs next, and what is known of them."""

import math
from collections import deque
from collections.abc import Sequence
from enum import IntEnum

from chargectl.config.boards import Wiring
from chargectl.drivers.relays.link import Link, PortError, PortLocked
from chargectl.drivers.relays.protocol import BoardError, Coils, Request
from chargectl.drivers.relays.registry import line_of, make_protocol
from chargectl.drivers.relays.reports import Report

TRIES = 3
_POLL_S = 0.5
_EXCHANGE_S = 0.025  # a short frame and its reply at 9600 baud
_RETRY_S = (0.25, 2.0)  # the first and the longest wait of a degraded board
_REST_S = (10.0, 3600.0)  # the same for a relay that does not close


class Urgency(IntEnum):
    OFF = 0
    ON = 1
    READ = 2
    RETRY = 3


class Relays:
    """`act` makes one exchange, so that an off for any board on the bus is never more than one away.

    A board is used only after a sweep: everything written off, and then read back.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.board, self._inverted = wiring.board, wiring.inverted
        self.protocol = make_protocol(wiring.board)
        self._read_back = wiring.read_back and self.board.status != "silent"
        if self._read_back:
            self.protocol.expect_status()
        self._channels = range(self.board.channels)
        self._wanted, self._serial = [False] * self.board.channels, 0
        self._power: list[bool | None] = [None] * self.board.channels  # as last written or read
        self._unverified: list[tuple[int, tuple[bool | None, ...], float]] = []  # serial, power, when
        self._reads: deque[Request] = deque()
        self._coils: Coils = {}
        self._read_at = self._retry_at = -math.inf
        self._failures = self._opening = self._repeated = 0
        self._fault: str | None = None
        self._mismatches = [0] * self.board.channels
        self._renew_at = [0.0] * self.board.channels
        self._resting: dict[int, tuple[float, float]] = {}  # will not close: until when, and for how long
        self._start_sweep()

    @property
    def off_s(self) -> float:
        """About how long it takes to switch off every channel."""
        at_once = self.protocol.switch_all([True] * self.board.channels) and not self.board.lease_s
        return (self.protocol.chosen_gap_s + _EXCHANGE_S) * (2 if at_once else self.board.channels + 1)

    def want(self, power: Sequence[bool], serial: int) -> None:
        if serial != self._serial:
            self._read_at = -math.inf
        self._wanted, self._serial = list(power), serial

    def insist(self) -> None:
        """For an off that matters: a degraded board tries again now, and an unconfirmed one is swept."""
        self._retry_at = -math.inf
        if self._proven and not self._read_requests():
            self._start_sweep()

    def due(self, now: float) -> tuple[float, Urgency]:
        """When the next exchange is due, and how much it matters."""
        if self._failures >= TRIES:
            return self._retry_at, Urgency.RETRY
        if self._sweep or (self._proven and self._changes(now, False)):
            return -math.inf, Urgency.RETRY if self._failures else Urgency.OFF
        if self._proven and self._changes(now, True):
            return -math.inf, Urgency.RETRY if self._failures else Urgency.ON
        at = min([self._read_at + _POLL_S, *(self._renew_at[channel] for channel in self._leased())])
        return at, Urgency.RETRY if self._failures else Urgency.READ

    def act(self, link: Link, now: float) -> list[Report]:
        try:
            link.open()
            if link.openings != self._opening:  # perhaps by a neighbour on the bus
                self._opening = link.openings
                self._start_sweep()
            if self._sweep:
                self._sweep_on(link)
            elif self._proven and (changes := self._changes(now, False) or self._changes(now, True)):
                self._write(link, changes[0], now)
            elif self._proven and self._leased() and now < self._read_at + _POLL_S:
                self._write(link, min(self._leased(), key=self._renew_at.__getitem__), now)
            else:
                return self._read(link, now)
        except BoardError as error:
            return self._fail(error, now)
        return []

    def _target(self, now: float) -> list[bool]:
        return [on and not self._rests(channel, now) for channel, on in enumerate(self._wanted)]

    def _rests(self, channel: int, now: float) -> bool:
        return channel in self._resting and now < self._resting[channel][0]

    def _changes(self, now: float, on: bool) -> list[int]:
        return [c for c, wanted in enumerate(self._target(now)) if wanted == on and self._power[c] != on]

    def _leased(self) -> list[int]:
        return [channel for channel in self._channels if self._power[channel] and self.board.lease_s]

    def _start_sweep(self) -> None:
        """Whatever was last known to be on goes first."""
        protocol = self.protocol
        order = sorted(self._channels, key=lambda channel: not self._power[channel])
        bank = protocol.switch_all(self._inverted)
        offs = [bank] if bank else [protocol.switch(channel, self._inverted[channel]) for channel in order]
        self._sweep = deque([*protocol.resynchronise(), *offs])
        self._sweep_error: BoardError | None = None
        self._proven, self._unverified = False, []
        self._forget_reads()

    def _sweep_on(self, link: Link) -> None:
        """A board that we cannot hear may still hear us, so every off goes out whatever comes back."""
        try:
            link.exchange(self._sweep.popleft(), self.protocol)
        except PortError:
            raise
        except BoardError as error:
            self._sweep_error = error
        if not self._sweep:
            if self._sweep_error:
                raise self._sweep_error
            self._power = [False] * self.board.channels

    def _write(self, link: Link, channel: int, now: float) -> None:
        protocol, target, lease_s = self.protocol, self._target(now), self.board.lease_s
        coils = [on != inverted for on, inverted in zip(target, self._inverted, strict=True)]
        # A bank write is a plain "on", which may cancel the timer of a lease.
        bank = None if lease_s and any(target) else protocol.switch_all(coils)
        pulse = protocol.pulse(channel, lease_s) if lease_s and target[channel] else None
        written, before = self._channels if bank else [channel], list(self._power)
        for each in written:
            self._power[each] = None
        self._reads.clear()
        link.exchange(bank or pulse or protocol.switch(channel, coils[channel]), protocol)
        for each in written:
            self._power[each] = target[each]
        self._renew_at[channel] = now + (lease_s or 0) / 3
        if self._power != before:
            self._read_at = -math.inf
            self._unverified = [*self._unverified[-63:], (self._serial, tuple(self._power), link.sent_at)]

    def _read_requests(self) -> list[Request]:
        return [] if self.board.status == "silent" else self.protocol.read()

    def _read(self, link: Link, now: float) -> list[Report]:
        if not self._reads:
            self._reads, self._coils = deque(self._read_requests()), {}
        if self._reads:
            self._coils |= link.exchange(self._reads.popleft(), self.protocol)
            if self._reads or (not self._coils and self._read_requests()):
                return []
        elif self._proven and not self._unverified:
            # With no read-back, repeating the state in turn mends a lost frame and finds a lost port.
            self._repeated = (self._repeated + 1) % self.board.channels
            self._write(link, self._repeated, now)
        written = list(self._power)
        if self._coils:
            self._read_back = True
            self._power = [self._coils[channel] != self._inverted[channel] for channel in self._channels]
        steps, self._unverified, self._read_at = self._unverified, [], now
        if stuck := self._compare(written, now):
            error = BoardError(f"channel {stuck[0] + 1} stays on when told to go off")
            error.cure = "Cut that charger's power by hand. Check `inverted` and the relay"
            return self._fail(error, now, known=True)
        self._proven, self._failures, self._fault = True, 0, None
        # Once the read-back agrees, each write is known to have happened at its own time.
        steps = steps if self._power == written else []
        earlier = [self._report(*step, now, settled=False) for step in steps[:-1]]
        settled = self._power == self._target(now)
        return [
            *earlier,
            self._report(self._serial, self._power, steps[-1][2] if steps else now, now, settled),
        ]

    def _compare(self, written: list[bool | None], now: float) -> list[int]:
        """Count disagreements, and rest the relays that will not close. Returns those that will not open."""
        stuck = []
        for channel, on in enumerate(self._power):
            self._mismatches[channel] = self._mismatches[channel] + 1 if on != written[channel] else 0
            if on and (not self._proven or self._mismatches[channel] >= TRIES):
                stuck.append(channel)
            elif on:
                self._resting.pop(channel, None)
            elif self._mismatches[channel] >= TRIES:
                rest_s = min(2 * self._resting.get(channel, (0, 0))[1] or _REST_S[0], _REST_S[1])
                self._resting[channel] = now + rest_s, rest_s
        return stuck

    def _fail(self, error: BoardError, now: float, known: bool = False) -> list[Report]:
        at_once = isinstance(error, PortError) or (known and self._proven)
        self._failures = max(self._failures + 1, TRIES * at_once)
        self._forget_reads()
        if self._failures < TRIES and self._proven:
            return []
        self._start_sweep()
        if self._failures < TRIES:
            return []
        unit = f", the unit ({self.board.unit})" if self.protocol.addressed else ""
        line = f"Check the baud rate ({line_of(self.protocol)[0]}){unit}, `channels` and `echo`"
        tries = "" if isinstance(error, PortError) else f" ({TRIES} tries)"
        self._fault = f"{error}{tries}. {error.cure or line}, then run: ctl selftest {self.board.id}"
        self._wanted = [False] * self.board.channels
        self._retry_at = now + min(_RETRY_S[0] * 2 ** min(self._failures - TRIES, 8), _RETRY_S[1])
        power = self._power if known else [None] * self.board.channels
        return [self._report(self._serial, power, now, now, True, isinstance(error, PortLocked))]

    def _forget_reads(self) -> None:
        self._reads.clear()
        self._read_at = -math.inf

    def _report(
        self,
        serial: int,
        power: Sequence[bool | None],
        at: float,
        now: float,
        settled: bool,
        locked: bool = False,
    ) -> Report:
        fault = self._fault
        if not fault and self._resting:
            channels = ", ".join(str(channel + 1) for channel in sorted(self._resting))
            fault = (
                f"channel {channels} stays off when told to go on ({TRIES} tries). "
                f"Check the coil supply and the board's mode, then run: ctl selftest {self.board.id}"
            )
        failed = tuple(bool(self._fault) or self._rests(channel, now) for channel in self._channels)
        read_back = self._read_back and bool(self._read_requests())
        return Report(self.board.id, serial, tuple(power), failed, at, settled, read_back, fault, locked)
