"""One board kept in the wanted state through its driver: offs before ons, read back, and retried."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from chargectl.config.boards import Wiring
from chargectl.drivers import clock
from chargectl.drivers.relays.driver import BoardError, Coils, Driver, PortError, PortLocked
from chargectl.drivers.relays.off_sweep import Sweep
from chargectl.drivers.relays.phase_steps import SentSteps
from chargectl.drivers.relays.readback import NO_TIMER_CURE, TRIES, ReadBack
from chargectl.drivers.relays.reports import Report

CHARGERS_FIRST_S = 4.0  # the longest that phase steps wait for other boards' chargers to go off

_FIRST_RETRY_S = 0.25  # A failed board is tried again after this long, doubling each time.
_LONGEST_RETRY_S = 2.0
_RENEWALS_A_LEASE = 3  # With this many, the lease survives one lost renewal.
# Even a long lease is renewed this often: the answer is the only sign of life of a plug that cannot be asked.
_LONGEST_RENEWAL_S = 5.0
_JUST_READ_S = 0.05
# If connecting took longer than this, an on is put off, since it may have been cancelled meanwhile.
_SLOW_CONNECT_S = 0.1
_MOST_UNVERIFIED = 64  # writes whose times are kept until they have been read back


class Urgency(IntEnum):
    OFF = 0
    ON = 1
    READ = 2
    RETRY = 3


class _Exchange(NamedTuple):
    due_at: float
    urgency: Urgency
    make: Callable[[], list[Report] | None]


class _State(NamedTuple):
    serial: int
    power: tuple[bool | None, ...]
    at: float


class Relays:
    """Keeps one board in the state that `want` asks for, by one exchange for each call of `act`.

    An off for any board on the bus therefore waits for one exchange at the most. A board is switched on only
    while it is proven: since its last fault or reconnection, every channel has been written off (a sweep)
    and then read back. Nothing is reported while a write waits to be read back, unless a relay has disobeyed.
    """

    def __init__(self, wiring: Wiring, driver: Driver) -> None:
        self.wiring, self.board, self.driver = wiring, wiring.board, driver
        # If this board holds phase steps for chargers on other boards, these are all the other boards.
        self.charger_boards: Sequence[Relays] = ()
        self._was_read = wiring.read_back
        if wiring.read_back:
            driver.expect_status()
        self._readback = ReadBack(self.board)
        self._channels, self._numbers = self._readback.channels, range(self.board.channels)
        self._wanted, self._serial = [False] * self.board.channels, 0
        # These states have been written, and are reported once a read-back confirms the last of them.
        self._unverified = deque[_State](maxlen=_MOST_UNVERIFIED)
        self._reading: Iterator[Coils] | None = None
        self._coils: Coils = {}
        self._read_due = self._read_began = self._last_read_exchange = self._retry_at = -math.inf
        self._failures = self._connection = self._repeated = self._sweeps = 0
        self._fault: str | None = None
        # `_catching_up` means that the last read left some channel unconfirmed. `_masks_misled` means that a
        # read disagreed with a mask, so coils are written singly until the next connection.
        self._catching_up = self._wrote_mask = self._masks_misled = self._proven = self._has_pulsed = False
        self._steps = SentSteps(driver, wiring.sent_steps)
        self._steps_wait_until = clock.now() + CHARGERS_FIRST_S
        self._sweep: Sweep | None = None  # None while one is owed
        if wiring.may_be_on:
            self.note_foreign_on()

    @property
    def reads_back(self) -> bool:
        return self.board.status != "silent" and self.driver.reads_back

    @property
    def is_powering(self) -> bool:
        """Whether a charger on it may be on, and the board has not failed. Any thread may ask."""
        chargers = (self._channels[n] for n in self._numbers if n not in self.wiring.step_relays)
        return self._failures < TRIES and any(each.written or not each.confirmed for each in chargers)

    def is_confirmed_on(self, channel: int) -> bool:
        return bool(self._readback.known[channel])

    def want(self, power: Sequence[bool], serial: int, steps: Mapping[int, int] | None = None) -> None:
        if serial != self._serial:
            self._read_due = -math.inf
        for channel in steps or ():
            if power[channel] and not self._wanted[channel]:
                self._steps.doubt(channel)
        for each, on in zip(self._channels, power, strict=True):
            each.dropped &= on
        self._wanted, self._serial = list(power), serial
        self._steps.wanted = steps or {}

    def sweep(self, number: int = 0) -> None:
        """Write every channel off, whatever it reads back as. The reports that follow carry `number`."""
        self._retry_at, self._sweeps = -math.inf, number
        if self._proven:
            self._sweep, self._steps_wait_until = None, clock.now() + CHARGERS_FIRST_S

    def note_foreign_on(self) -> None:
        """Something else may just have sent an on, which a read-back that trails does not show yet."""
        for channel in self._channels:
            channel.note_on()

    def due(self, now: float) -> tuple[float, Urgency]:
        """When the next exchange is due, and how much it matters."""
        at, urgency, _ = self._next_exchange(now)
        return (max(at, self._retry_at), Urgency.RETRY) if self._failures else (at, urgency)

    def act(self, now: float) -> list[Report]:
        try:
            started, connection = clock.now(), self.driver.connect()
            if connection != self._connection:  # Another unit on the bus may have reopened the port.
                self._connection, self._masks_misled = connection, False
                self._distrust()
            exchange = self._next_exchange(now)
            if exchange.urgency is not Urgency.OFF and clock.now() - started > _SLOW_CONNECT_S:
                return []
            return exchange.make() or []
        except BoardError as error:
            return self._fail(error)

    def _next_exchange(self, now: float) -> _Exchange:
        """In order of priority: offs, a sweep, phase steps, ons, and then a lease's renewal or a read."""
        sweeping = not (self._sweep and self._sweep.done)
        # A sweep that goes coil by coil is slow, so the offs that matter are sent ahead of it.
        offs_first = self._proven and not self.driver.takes_mask(self.wiring.inverted)
        if (offs_first or not sweeping) and (offs := self._changes(now, False)):
            return _Exchange(-math.inf, Urgency.OFF, partial(self._write, offs[0], now))
        if sweeping:
            return _Exchange(-math.inf, Urgency.OFF, partial(self._continue_sweep, now))
        if self._proven and (steps := self._steps.due(now)):
            return _Exchange(-math.inf, Urgency.ON, partial(self._send_step, steps[0]))
        if self._proven and (ons := self._changes(now, True)):
            return _Exchange(-math.inf, Urgency.ON, partial(self._write, ons[0], now))
        leased = list(filter(self._is_renewed, self._numbers)) if self.board.lease_s else []
        if (oldest := min(leased, key=lambda n: self._channels[n].on_at, default=None)) is not None:
            renewed_at = self._channels[oldest].on_at
            due_at = renewed_at + min((self.board.lease_s or 0) / _RENEWALS_A_LEASE, _LONGEST_RENEWAL_S)
            if due_at <= max(now, self._read_due):
                # A renewal would close a relay that has dropped, so one read goes just before it.
                if self.reads_back and self._last_read_exchange < max(due_at - _JUST_READ_S, renewed_at):
                    return _Exchange(due_at, Urgency.ON, self._read)
                return _Exchange(due_at, Urgency.ON, partial(self._renew, oldest))
        return _Exchange(self._read_due, Urgency.READ, self._read)

    def _is_renewed(self, number: int) -> bool:
        """While the read-back denies an on, the echo of a renewal would pass for the relay's own word."""
        channel = self._channels[number]
        is_denied = channel.contradictions and not channel.confirmed
        return channel.written and not (is_denied and self.driver.echo_s)

    def _is_usable(self, number: int, now: float) -> bool:
        channel = self._channels[number]
        return now >= channel.rest_until and not channel.keeps_coming_on

    def _target(self, now: float) -> list[bool]:
        """The power to write now. A new on waits for earlier writes' read-back, so no read is ambiguous."""
        target = []
        for number, channel in enumerate(self._channels):
            step_is_ready = number not in self._steps.wanted or self._steps.is_ready(number)
            may_begin = self._proven and channel.confirmed and not self._catching_up and step_is_ready
            is_wanted = self._wanted[number] and (channel.written or may_begin)
            target.append(is_wanted and self._is_usable(number, now) and not self._has_dropped(number))
        return target

    def _has_dropped(self, number: int) -> bool:
        """Only the interlock may switch a charger on again. A phase relay gives no power, and is exempt."""
        return self._channels[number].dropped and number not in self.wiring.step_relays

    def _changes(self, now: float, on: bool) -> list[int]:
        """The channels to switch to `on`, in order. Phase relays close before a charger's, and open after."""
        held, target = self._held_steps(now), self._target(now)
        changes = [n for n in self._numbers if target[n] == on and self._channels[n].needs(on)]
        return sorted(set(changes) - held, key=lambda n: ((n in self.wiring.step_relays) != on, n))

    def _held_steps(self, now: float) -> frozenset[int]:
        """The phase relays that a sweep must leave alone for now, as their chargers elsewhere may be on."""
        waits = not (self._proven and self._sweep) and now < self._steps_wait_until
        is_held = waits and any(board.is_powering for board in self.charger_boards)
        return self.wiring.step_relays if is_held else frozenset()

    def _distrust(self) -> None:
        """Makes a sweep due, and allows no on until it has been read back."""
        if self._proven:
            self._steps_wait_until = clock.now() + CHARGERS_FIRST_S
        self._sweep, self._proven = None, False
        self._unverified.clear()

    def _continue_sweep(self, now: float) -> None:
        ended_an_on = self._proven and any(self._written)
        self._sweep = sweep = self._sweep or self._new_sweep(now)
        sweep.step()
        if sweep.done:
            for number in sweep.order:
                self._channels[number].note_sent()
            if ended_an_on:
                self._unverified.append(_State(self._serial, self._written, self.driver.switched_at()))

    def _new_sweep(self, now: float) -> Sweep:
        """Channels that were last sent an on are swept first, and the relays of phase steps last."""
        order = sorted(
            set(self._numbers) - self._held_steps(now),
            key=lambda n: (n in self.wiring.step_relays, self._channels[n].on_at <= self._channels[n].off_at),
        )
        for channel, is_wanted in zip(self._channels, self._wanted, strict=True):
            channel.dropped |= channel.written and is_wanted
            channel.expect(False)
        self._proven = False
        self._steps.confirmed.clear()
        self._read_afresh()
        return Sweep(self.driver, self.wiring.inverted, order, self._failures > 0 or self._masks_misled)

    def _send_step(self, channel: int) -> None:
        self._steps.send(channel)
        self._read_afresh()

    def _pulse(self, number: int) -> None:
        try:
            self.driver.pulse(number, self.board.lease_s or 0)
        except BoardError as error:
            if not (isinstance(error, PortError) or self._has_pulsed):
                error.cure = f"{NO_TIMER_CURE}. {error.cure or self.driver.advice}"
            raise
        self._has_pulsed = True

    def _renew(self, number: int) -> None:
        self._pulse(number)
        self._channels[number].note_sent()

    def _write(self, number: int, now: float) -> None:
        """Writes that channel's target state, or every channel's at once if a mask can be used."""
        target, lease_s = self._target(now), self.board.lease_s
        coils = [on != inverted for on, inverted in zip(target, self.wiring.inverted, strict=True)]
        in_trouble = self._failures > 0 or self._masks_misled or self._catching_up or not self._proven
        # No mask goes to a board in doubt, or under a lease, whose timer a mask's plain "on" may cancel.
        shun_masks = in_trouble or bool(self._held_steps(now)) or bool(lease_s and any(target))
        by_mask = not shun_masks and self.driver.takes_mask(coils)
        numbers = self._numbers if by_mask else [number]
        changes = [each for each in numbers if self._channels[each].needs(target[each])]
        for each in changes:
            self._channels[each].expect(target[each])
            self._read_afresh()
        self._wrote_mask |= by_mask
        if by_mask:
            self.driver.switch_all(coils)
        elif lease_s and target[number]:
            self._pulse(number)
        else:
            self.driver.switch(number, coils[number])
        for each in numbers:
            self._channels[each].note_sent()
        is_first_try = any(not self._channels[each].contradictions for each in changes)
        if is_first_try and not any(channel.owed for channel in self._channels):
            self._unverified.append(_State(self._serial, self._written, self.driver.switched_at()))

    @property
    def _written(self) -> tuple[bool, ...]:
        return tuple(channel.written for channel in self._channels)

    def _read_afresh(self) -> None:
        self._reading, self._read_due = None, -math.inf

    def _read(self) -> list[Report]:
        self._last_read_exchange = now = clock.now()
        if not self.reads_back:
            return self._take_writes_on_trust(now)
        if self._reading is None:
            self._reading, self._coils, self._read_began = self.driver.read(), {}, now
        shown = next(self._reading, None)
        if shown is None and self._coils:
            raise BoardError(f"its status shows {len(self._coils)} of {self.board.channels} channels")
        self._coils |= shown or {}
        if shown is None:
            self._reading = None
        if not all(number in self._coils for number in self._numbers):
            return []
        self._reading, self._was_read = None, True
        return self._verify([self._coils[n] != self.wiring.inverted[n] for n in self._numbers])

    def _take_writes_on_trust(self, now: float) -> list[Report]:
        if self._proven and self._readback.all_confirmed:
            # With no read-back, each poll rewrites one channel, to mend a lost frame and reveal a lost port.
            self._repeated = (self._repeated + 1) % self.board.channels
            self._write(self._repeated, now)
        for channel in self._channels:
            channel.confirmed = not channel.owed
        self._read_due = now + self.driver.poll_s
        return self._confirmed_reports(now) if self._readback.all_confirmed else []

    def _verify(self, read: list[bool]) -> list[Report]:
        now, readback, echo_s = clock.now(), self._readback, self.driver.echo_s
        came_on, went_off, stuck_on = readback.compare(read, self._read_began, echo_s)
        self._masks_misled |= self._wrote_mask and tuple(read) != self._written
        self._wrote_mask, self._catching_up = False, not readback.all_confirmed
        self._read_due = min(now + self.driver.poll_s, readback.next_read_at(now, echo_s))
        power = tuple(n in came_on or n in stuck_on or known for n, known in enumerate(readback.known))
        if stuck_on:
            return self._fail(self._stays_on(stuck_on), power)
        if came_on and went_off:  # It may be another board, whose channels are in another order.
            self._distrust()
        if came_on or went_off:
            for number in went_off:
                self._steps.doubt(number)
            self._unverified.clear()
            return [self._report(_State(self._serial, power, now), settled=False, came_on=came_on)]
        return [] if self._catching_up else self._confirmed_reports(now)

    def _stays_on(self, numbers: list[int]) -> BoardError:
        cure = "Cut that charger's power by hand. Check `inverted`, read_lag_s and the relay"
        if self.wiring.step_relays.issuperset(numbers):
            cure = "It holds a phase step. Check the relay"
        channels = " or ".join(str(number + 1) for number in numbers)
        return BoardError(f"channel {channels} stays on when told to go off", cure)

    def _confirmed_reports(self, now: float) -> list[Report]:
        """Once the read-back agrees, each write is taken to have happened at its own time."""
        *earlier, last = self._unverified or [_State(self._serial, (), now)]
        self._unverified.clear()
        self._proven, self._failures, self._fault = True, 0, None
        settled = list(self._written) == self._target(now) and not self._steps.due(now)
        present = _State(self._serial, tuple(self._readback.known), last.at)
        return [*(self._report(state, settled=False) for state in earlier), self._report(present, settled)]

    def _fail(self, error: BoardError, power: tuple[bool | None, ...] | None = None) -> list[Report]:
        """Counts a failure. After the last try, the board is reported failed, and is swept until it recovers.

        `power` is given if a read has shown what is wrong. That, like a broken port, gets no further tries.
        """
        at_once = isinstance(error, PortError) or power is not None
        self._failures = max(self._failures + 1, TRIES * at_once)
        self._wrote_mask = False
        self._read_afresh()
        if self._failures < TRIES and self._proven:
            return []
        self._distrust()
        if self._failures < TRIES:
            return []
        tries = "" if isinstance(error, PortError) else f" ({TRIES} tries)"
        self._fault = self._advised(f"{error}{tries}", error.cure or self.driver.advice)
        self._wanted, now = [False] * self.board.channels, clock.now()
        doublings = min(self._failures - TRIES, 16)  # any more would only overflow
        self._retry_at = now + min(_FIRST_RETRY_S * 2**doublings, _LONGEST_RETRY_S)
        state = _State(self._serial, power or (None,) * self.board.channels, now)
        return [self._report(state, settled=True, locked=isinstance(error, PortLocked))]

    def _advised(self, text: str, cure: str) -> str:
        return f"{text}. {cure}" + (
            f", then run: ctl selftest {self.board.id}" if self.wiring.in_file else ""
        )

    def _report(
        self, state: _State, settled: bool, *, locked: bool = False, came_on: Sequence[int] = ()
    ) -> Report:
        faults = [self._fault, *(self._advised(*fault) for fault in self._readback.faults())]
        now = clock.now()
        return Report(
            board=self.board.id,
            serial=state.serial,
            sweeps=self._sweeps,
            power=state.power,
            failed=tuple(bool(self._fault) or not self._is_usable(n, now) for n in self._numbers),
            at=state.at,
            settled=settled,
            read_back=self._was_read and self.reads_back and self.driver.confirms,
            fault=next(filter(None, [*faults, *self._steps.faults.values()]), None),
            dropped=tuple(filter(self._has_dropped, self._numbers)),
            came_on=tuple(came_on),
            came_on_lately=tuple(n for n in self._numbers if len(self._channels[n].came_on_at) == 1),
            keeps_coming_on=any(channel.keeps_coming_on for channel in self._channels),
            locked=locked,
            step_relays=self.wiring.step_relays,
            sent_steps=dict(self._steps.confirmed),
        )
