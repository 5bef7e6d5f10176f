"""What was written to each channel of a board, and how far its read-back bears that out.

A read-back may trail the relays by seconds, or only echo the command, and a relay may move by itself. So what
was written is kept apart from what was read: a read can ask for another write, and can never cancel one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from chargectl.config.boards import Board
from chargectl.drivers import clock

TRIES = 3  # A state is written this often, since one lost frame or one slow coil is no fault.

NO_TIMER_CURE = "If this board has no timer, as some clones have not, set lease_s = 0"
OWN_ON_CURE = "Look for a timer, a rule or another program that switches it"

_RECHECK_S = 0.25  # A board whose read-back has not caught up is read again after this long.
REMEMBERED_S = 600.0  # A relay that moved by itself has that counted against it for this long.
_FIRST_REST_S = 10.0  # A relay that will not stay closed is left off for this long, doubling each time.
_LONGEST_REST_S = 3600.0


@dataclass
class Channel:
    written: bool = False  # the last state that was sent, even by a write that failed
    owed: bool = True  # `written` has still to be sent, or sent again
    confirmed: bool = False  # a read-back that can be believed has shown `written`
    found_off: bool = False  # it was confirmed off and has had no on since, though a sweep may have followed
    dropped: bool = False  # it went off though it was wanted on, and stays off until it is wanted on anew
    contradictions: int = 0  # reads that have shown the other state since it was first sent
    tried_at: float = -math.inf  # the read-back's time to catch up runs from here
    echo_from: float = -math.inf  # a state that agrees with us soon after this may be an echo
    on_at: float = -math.inf  # when it was last sent an on, or found stuck on
    off_at: float = -math.inf
    came_on_at: list[float] = field(default_factory=list)  # each recent time that it did so by itself
    went_off_at: list[float] = field(default_factory=list)
    rest_s: float = 0.0
    rest_until: float = -math.inf

    def needs(self, on: bool) -> bool:
        return self.owed or self.written != on

    def expect(self, on: bool) -> None:
        """This state is to be sent, and is in doubt until it has been read back."""
        if on:  # even a write that fails may have arrived
            self.note_on()
        if self.confirmed or on != self.written:
            self.contradictions = 0
        self.written, self.owed, self.confirmed = on, True, False

    def note_on(self) -> None:
        self.on_at, self.found_off = clock.now(), False

    def note_sent(self) -> None:
        now = clock.now()
        if self.owed:
            self.owed, self.echo_from = False, now
            if self.contradictions < TRIES:
                self.tried_at = now
        if self.written:
            self.on_at = now
        else:
            self.off_at = now

    @property
    def keeps_coming_on(self) -> bool:
        """Once may be somebody pressing a button. After the second time, its off is no longer believed."""
        return len(self.came_on_at) > 1


class Surprises(NamedTuple):
    """The channels that one read has shown not to obey."""

    came_on: list[int]
    went_off: list[int]  # or never came on
    stuck_on: list[int]


class ReadBack:
    def __init__(self, board: Board) -> None:
        self.channels = [Channel() for _ in range(board.channels)]
        self._lag_s, self._lease_s = board.lag_s, board.lease_s or math.inf
        # Whether the read-back lags, or None if that is unknown. The board's settings give the first guess.
        # After that, it is whether the last on failed to show at the first read.
        self._trails = board.trails

    @property
    def known(self) -> list[bool | None]:
        """Each channel's state, or None where it is not confirmed or the relay keeps coming on."""
        return [c.written if c.confirmed and not c.keeps_coming_on else None for c in self.channels]

    @property
    def all_confirmed(self) -> bool:
        return all(channel.confirmed for channel in self.channels)

    def compare(self, read: Sequence[bool], at: float, echo_s: float) -> Surprises:
        """Judges one read of the whole board, which began at `at`.

        For `echo_s` after a command, the board may only be repeating it. A channel that is still owed a write
        is not judged. A relay that leaves a confirmed state has moved by itself, and any other difference
        means that a write has not taken effect yet.
        """
        surprises = Surprises([], [], [])
        for number, (channel, on) in enumerate(zip(self.channels, read, strict=True)):
            for times in (channel.came_on_at, channel.went_off_at):
                times[:] = [time for time in times[-TRIES:] if at < time + REMEMBERED_S]
            if channel.owed:
                continue
            if on == channel.written:
                self._note_agreement(channel, at, echo_s)
            elif channel.found_off or (channel.confirmed and at >= channel.echo_from + echo_s):
                self._note_own_move(channel, at)
                (surprises.came_on if on else surprises.went_off).append(number)
            elif self._contradicts_for_good(channel, at):
                (surprises.stuck_on if on else surprises.went_off).append(number)
        return surprises

    def next_read_at(self, now: float, echo_s: float) -> float:
        """When a read could next confirm something."""
        times = [self._believed_from(each, echo_s) for each in self.channels if not each.confirmed]
        return max(min(times, default=math.inf), now + _RECHECK_S)

    def faults(self) -> Iterator[tuple[str, str]]:
        """What is wrong with single relays, each with its cure."""
        for number, channel in enumerate(self.channels, 1):
            if channel.keeps_coming_on:
                yield (
                    f"channel {number} keeps coming on by itself, and is switched off each time",
                    OWN_ON_CURE,
                )
            elif channel.rest_s and len(channel.went_off_at) >= TRIES:
                cure = "Look for an interlock or a timer on the board, and check its supply"
                yield f"channel {number} keeps going off by itself, so it is left off for a while", cure
            elif channel.rest_s:
                cure = "Check the coil supply, the board's mode and read_lag_s"
                cure = f"{NO_TIMER_CURE}. {cure}" if self._lease_s < math.inf else cure
                yield f"channel {number} stays off when told to go on ({TRIES} tries)", cure

    def _believed_from(self, channel: Channel, echo_s: float) -> float:
        """The time from which a read that agrees with the last write confirms it.

        An on is believed at once, since that errs on the safe side. An off has to wait until it can be
        neither an echo of the command nor a reading from before the last on. On a board that is known to lag,
        that wait also runs from when the off was last tried.
        """
        if channel.written:
            return -math.inf
        if self._trails is False:
            return channel.echo_from + echo_s
        written_at = max(channel.on_at, channel.tried_at) if self._trails else channel.on_at
        return max(written_at + self._lag_s, channel.echo_from + echo_s)

    def _note_agreement(self, channel: Channel, at: float, echo_s: float) -> None:
        if not channel.confirmed and at >= self._believed_from(channel, echo_s):
            channel.confirmed, channel.found_off = True, not channel.written
            if channel.written:
                self._trails = channel.contradictions > 0
        if channel.written and at >= channel.echo_from + echo_s and len(channel.went_off_at) < TRIES:
            channel.rest_s = 0.0

    def _note_own_move(self, channel: Channel, at: float) -> None:
        """Either way it is sent an off. One that keeps going off is rested too, to save wear."""
        if not channel.written:
            channel.came_on_at.append(at)
            channel.found_off = False
        elif at < channel.tried_at + self._lease_s:
            # An off after a whole lease is not counted, since a timer may just have ignored its renewals.
            channel.went_off_at.append(at)
            if len(channel.went_off_at) >= TRIES:
                _rest(channel, at)
        channel.dropped |= channel.written
        channel.expect(False)

    def _contradicts_for_good(self, channel: Channel, at: float) -> bool:
        """Whether the relay has disobeyed: the write has had all its tries, and the read-back its lag."""
        channel.confirmed, channel.contradictions = False, channel.contradictions + 1
        channel.owed, channel.echo_from = channel.contradictions < TRIES, at
        self._trails = channel.written or self._trails
        if channel.owed or at < channel.tried_at + self._lag_s:
            return False
        if channel.written:
            _rest(channel, at)
        else:  # It is stuck on, but may flicker. So an off is believed only a whole lag after this read.
            channel.on_at, self._trails = at, True
        return True


def _rest(channel: Channel, now: float) -> None:
    channel.rest_s = min(2 * channel.rest_s or _FIRST_REST_S, _LONGEST_REST_S)
    channel.rest_until = now + channel.rest_s
