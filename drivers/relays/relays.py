"""One board kept in the wanted state through its driver: offs before ons, read back, and retried."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from chargectl.config.boards import Wiring
from chargectl.drivers import clock
from chargectl.drivers.relays.driver import BoardError, Coils, Driver, PortError, PortLocked
from chargectl.drivers.relays.mismatches import TRIES, Mismatches
from chargectl.drivers.relays.reports import Report
from chargectl.drivers.relays.steps import SentSteps
from chargectl.drivers.relays.sweep import Sweep

_FIRST_RETRY_S = 0.25  # of a degraded board; it doubles each time
_LONGEST_RETRY_S = 2.0
_RENEWALS_A_LEASE = 3  # so that one can be lost
_SLOW_CONNECT_S = 0.1  # after such a wait, an on may have been called off
_MOST_UNVERIFIED = 64  # writes whose times are kept until the next read


class Urgency(IntEnum):
    OFF = 0
    ON = 1
    READ = 2
    RETRY = 3


class _State(NamedTuple):
    serial: int
    power: tuple[bool | None, ...]
    at: float


class Relays:
    """`act` makes one exchange, so that an off for any board on the bus is never more than one away.

    A board is used only after a sweep: everything written off, and then read back.
    """

    def __init__(self, wiring: Wiring, driver: Driver) -> None:
        self.wiring, self.board, self.driver = wiring, wiring.board, driver
        self._was_read = wiring.read_back
        if wiring.read_back:
            driver.expect_status()
        self._channels = range(self.board.channels)
        self._wanted, self._serial = [False] * self.board.channels, 0
        self._power: list[bool | None] = [None] * self.board.channels  # as last written or read
        self._unverified = deque[_State](maxlen=_MOST_UNVERIFIED)
        self._reading: Iterator[Coils] | None = None
        self._coils: Coils = {}
        self._read_at = self._retry_at = -math.inf
        self._failures = self._connection = self._repeated = 0
        self._fault: str | None = None
        self._mismatches = Mismatches(self.board.channels)
        self._renew_at = [0.0] * self.board.channels
        self._wrote_mask = self._masks_misled = False
        self._steps = SentSteps(driver, wiring.sent_steps)
        self._start_sweep()

    @property
    def reads_back(self) -> bool:
        return self.board.status != "silent" and self.driver.reads_back

    def want(self, power: Sequence[bool], serial: int, steps: Mapping[int, int] | None = None) -> None:
        if serial != self._serial:
            self._read_at = -math.inf
        for channel in steps or ():
            if power[channel] and not self._wanted[channel]:
                self._steps.doubt(channel)
        self._wanted, self._serial = list(power), serial
        self._steps.wanted = steps or {}

    def insist(self) -> None:
        """For an off that matters: a degraded board tries again now, and an unconfirmed one is swept."""
        self._retry_at = -math.inf
        if self._proven and not self.reads_back:
            self._start_sweep()

    def due(self, now: float) -> tuple[float, Urgency]:
        """When the next exchange is due, and how much it matters."""
        if self._failures >= TRIES:
            return self._retry_at, Urgency.RETRY
        if not self._sweep.done or (self._proven and self._changes(now, False)):
            return -math.inf, Urgency.RETRY if self._failures else Urgency.OFF
        if self._proven and (self._changes(now, True) or self._steps.due(now)):
            return -math.inf, Urgency.RETRY if self._failures else Urgency.ON
        at = min([self._read_at + self.driver.poll_s, *(self._renew_at[each] for each in self._leased())])
        return at, Urgency.RETRY if self._failures else Urgency.READ

    def act(self, now: float) -> list[Report]:
        try:
            started, connection = clock.now(), self.driver.connect()
            if connection != self._connection:  # perhaps a neighbour's doing
                self._connection, self._masks_misled = connection, False
                self._start_sweep()
            if not self._sweep.done:
                self._sweep.step()
                if self._sweep.done:
                    self._power = [False] * self.board.channels
            elif clock.now() - started > _SLOW_CONNECT_S:
                return []
            elif self._proven and (steps := self._steps.due(now)) and not self._changes(now, False):
                self._steps.send(steps[0])
                self._forget_reads()
            elif self._proven and (changes := self._changes(now, False) or self._changes(now, True)):
                self._write(changes[0], now)
            elif self._proven and self._leased() and now < self._read_at + self.driver.poll_s:
                self._write(min(self._leased(), key=self._renew_at.__getitem__), now)
            else:
                return self._read(now)
        except BoardError as error:
            return self._fail(error, now)
        return []

    def _target(self, now: float) -> list[bool]:
        target = [on and not self._mismatches.rests(channel, now) for channel, on in enumerate(self._wanted)]
        for channel in self._steps.wanted:
            target[channel] &= self._power[channel] is not False or self._steps.is_ready(channel)
        return target

    def _changes(self, now: float, on: bool) -> list[int]:
        """A step's relays close before any charger's, and open after."""
        changes = [c for c, wanted in enumerate(self._target(now)) if wanted == on and self._power[c] != on]
        return sorted(changes, key=lambda channel: (channel in self.wiring.step_relays) != on)

    def _leased(self) -> list[int]:
        return [channel for channel in self._channels if self._power[channel] and self.board.lease_s]

    def _start_sweep(self) -> None:
        """Whatever was last known to be on goes first, and the relays of phase steps last."""
        order = sorted(self._channels, key=lambda c: (c in self.wiring.step_relays, not self._power[c]))
        self._steps.confirmed.clear()
        thorough = self._failures > 0 or self._masks_misled
        self._sweep = Sweep(self.driver, self.wiring.inverted, order, thorough)
        self._proven = False
        self._unverified.clear()
        self._forget_reads()

    def _write(self, channel: int, now: float) -> None:
        target, lease_s = self._target(now), self.board.lease_s
        coils = [on != inverted for on, inverted in zip(target, self.wiring.inverted, strict=True)]
        # A mask is a plain "on", which may cancel the timer of a lease.
        shun_masks = self._failures or self._masks_misled or (lease_s and any(target))
        by_mask = not shun_masks and self.driver.takes_mask(coils)
        if not (shun_masks or by_mask) and target[channel] and self._try_masks(coils, now):
            return
        written, before = self._channels if by_mask else [channel], list(self._power)
        for each in written:
            self._power[each] = None
        self._reading, self._wrote_mask = None, self._wrote_mask or by_mask
        if by_mask:
            self.driver.switch_all(coils)
        elif lease_s and target[channel]:
            self.driver.pulse(channel, lease_s)
        else:
            self.driver.switch(channel, coils[channel])
        for each in written:
            self._power[each] = target[each]
        self._renew_at[channel] = now + (lease_s or 0) / _RENEWALS_A_LEASE
        if self._power != before:
            self._read_at = -math.inf
            if None not in self._power or self._failures:  # else a trial's channels are still to be written
                self._unverified.append(_State(self._serial, tuple(self._power), self.driver.switched_at()))

    def _try_masks(self, coils: list[bool], now: float) -> bool:
        """Only ons are left by now. Any of them may have happened afterwards, so each is still written."""
        trial = None if None in self._power else self.driver.mask_trial(coils)
        if trial:
            for channel in self._changes(now, True):
                self._power[channel] = None
            self._reading = None
            trial()
        return bool(trial)

    def _read(self, now: float) -> list[Report]:
        if self.reads_back:
            if self._reading is None:
                self._reading, self._coils = self.driver.read(), {}
            shown = next(self._reading, None)
            if shown is None and self._coils:
                raise BoardError(f"its status shows {len(self._coils)} of {self.board.channels} channels")
            self._coils |= shown or {}
            if shown is None:
                self._reading = None
            if not all(channel in self._coils for channel in self._channels):
                return []
            self._reading, self._was_read = None, True
            return self._verify([self._coils[c] != self.wiring.inverted[c] for c in self._channels], now)
        if self._proven and not self._unverified:
            # With no read-back, repeating the state in turn mends a lost frame and finds a lost port.
            self._repeated = (self._repeated + 1) % self.board.channels
            self._write(self._repeated, now)
        return self._verify(self._power, now)

    def _verify(self, read: Sequence[bool | None], now: float) -> list[Report]:
        written, self._power = self._power, list(read)
        agrees = self._power == written
        # Once the read-back agrees, each write is known to have happened at its own time.
        states = list(self._unverified) if agrees else []
        self._unverified.clear()
        self._masks_misled |= self._wrote_mask and not agrees
        self._read_at, self._wrote_mask = now, False
        stuck = self._mismatches.compare(written, read, now)
        if stuck := (stuck if self._proven else [channel for channel, on in enumerate(read) if on]):
            cure = "Cut that charger's power by hand. Check `inverted` and the relay"
            if self.wiring.step_relays.issuperset(stuck):
                cure = "It holds a phase step. Check the relay"
            error = BoardError(f"channel {stuck[0] + 1} stays on when told to go off", cure)
            return self._fail(error, now, known=True)
        self._proven, self._failures, self._fault = True, 0, None
        last = _State(self._serial, tuple(read), states[-1].at if states else now)
        earlier = [self._report(state, now, settled=False) for state in states[:-1]]
        for channel in self._steps.wanted:
            if written[channel] and not read[channel]:
                self._steps.doubt(channel)
        settled = self._power == self._target(now) and not self._steps.due(now)
        return [*earlier, self._report(last, now, settled=settled)]

    def _fail(self, error: BoardError, now: float, known: bool = False) -> list[Report]:
        at_once = isinstance(error, PortError) or (known and self._proven)
        self._failures = max(self._failures + 1, TRIES * at_once)
        self._wrote_mask = False
        self._forget_reads()
        if self._failures < TRIES and self._proven:
            return []
        self._start_sweep()
        if self._failures < TRIES:
            return []
        tries = "" if isinstance(error, PortError) else f" ({TRIES} tries)"
        cure = error.cure or self.driver.advice
        self._fault = f"{error}{tries}. {cure}, then run: ctl selftest {self.board.id}"
        self._wanted = [False] * self.board.channels
        doublings = min(self._failures - TRIES, 16)  # any more would only overflow
        self._retry_at = now + min(_FIRST_RETRY_S * 2**doublings, _LONGEST_RETRY_S)
        state = _State(self._serial, tuple(self._power) if known else (None,) * self.board.channels, now)
        return [self._report(state, now, settled=True, locked=isinstance(error, PortLocked))]

    def _forget_reads(self) -> None:
        self._reading, self._read_at = None, -math.inf

    def _report(self, state: _State, now: float, *, settled: bool, locked: bool = False) -> Report:
        fault = self._fault
        if not fault and (channels := self._mismatches.not_closing):
            fault = (
                f"channel {', '.join(str(channel + 1) for channel in channels)} stays off when told to go on "
                f"({TRIES} tries). Check the coil supply and the board's mode, "
                f"then run: ctl selftest {self.board.id}"
            )
        return Report(
            board=self.board.id,
            serial=state.serial,
            power=state.power,
            failed=tuple(bool(self._fault) or self._mismatches.rests(each, now) for each in self._channels),
            at=state.at,
            settled=settled,
            read_back=self._was_read and self.reads_back,
            fault=fault or next(iter(self._steps.faults.values()), None),
            locked=locked,
            step_relays=self.wiring.step_relays,
            sent_steps=dict(self._steps.confirmed),
        )
