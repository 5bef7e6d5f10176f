"""The last word on every relay. Whatever is wanted, only what keeps the limits is commanded."""

import copy
from collections.abc import Sequence

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Ints
from chargectl.model.duty import Duty
from chargectl.model.limits import SetLimits

ON, OFF, UNKNOWN = 1, 0, -1


class Switching:
    """Every change gets a serial number, and a board's report says which it has seen.

    A relay counts against the limits until a report that follows its off command shows it off.
    """

    STATE = (
        "commanded",
        "confirmed",
        "maybe_on",
        "failed",
        "off_serial",
        "serial",
        "offs_at",
        "barred_until",
        "duty",
        "latency_s",
    )

    def __init__(self, testbed: Testbed, latency_s: float) -> None:
        count, control, limits = len(testbed.chargers), testbed.control, testbed.limits
        self._control, self.latency_s = control, latency_s
        self.limits = build.set_limits(testbed)
        self.duty = Duty(count, limits.max_on_s, limits.min_dwell_s)
        boards = [board.id for board in testbed.boards]
        self.board_of = np.array([boards.index(c.board) if c.board else 0 for c in testbed.chargers])
        self.commanded = np.zeros(count, bool)
        self.confirmed = np.full(count, UNKNOWN)
        self.maybe_on = np.ones(count, bool)
        self.failed = np.ones(count, bool)  # not to be used; all are, until their board is heard from
        self.off_serial = np.zeros(count, int)
        self.serial = 0
        self.offs_at = -np.inf
        self.barred_until = np.full(count, -np.inf)

    def report(
        self, chargers: Ints, serial: int, states: Sequence[int], failed: Sequence[bool], at: float
    ) -> None:
        self.confirmed[chargers], self.failed[chargers] = states, failed
        off = (
            (self.confirmed[chargers] == OFF)
            & (serial >= self.off_serial[chargers])
            & ~self.commanded[chargers]
        )
        opened = chargers[off & self.maybe_on[chargers] & (self.off_serial[chargers] > 0)]
        self.duty.since[opened] = np.maximum(self.duty.since[opened], at)  # a dwell runs from the real off
        self.maybe_on[chargers] = ~off & (self.maybe_on[chargers] | (self.confirmed[chargers] != OFF))

    def begin_dwell(self, now: float) -> None:
        """For a restart: anything may have been on until its board was swept."""
        self.serial += 1
        self.off_serial[~self.commanded] = self.serial
        self.duty.since[~self.commanded] = now

    def available(self) -> SetLimits:
        """The limits on the chargers that work, given those that do not and may be on."""
        return self.limits.beside(self.failed & self.maybe_on).without(self.failed)

    def resting(self, at: float, seconds: float) -> Bools:
        duty = self.duty
        return duty.resting(at, seconds - self.latency_s) | (self.barred_until > at)

    def resting_at_boundary(self, at: float) -> Bools:
        control, ahead = self._control, copy.copy(self)
        if control.quiet_s:
            ahead.duty = copy.deepcopy(self.duty)
            ahead.duty.switch(at - control.quiet_s, np.zeros_like(self.commanded))
        return ahead.resting(at, control.charging_s)

    def next_cutoff(self) -> float:
        """When the first charger reaches its longest on-time, less the time that an off takes."""
        return (
            float(self.duty.since[self.commanded].min(initial=np.inf)) + self.duty.max_on_s - self.latency_s
        )

    def step(self, now: float, wanted: Bools) -> bool:
        """Move towards the wanted set. Returns whether the command changed."""
        spent = self.commanded & self.duty.spent(now, self.latency_s)
        self.barred_until[spent] = now + self._control.period_s / 2
        target = self.commanded & wanted & ~spent
        target = self.available().trim(target, np.zeros(len(target)))
        if (self.commanded & ~target).any():
            self.offs_at = now
        # Offs go out before ons. One board sees to that itself; a slow other one is waited for briefly.
        opening = self.maybe_on & ~target & ~self.failed
        waiting = now < self.offs_at + min(1.0, self._control.period_s / 4)
        # An off must have happened before the next on, or a slow board would never make it.
        ready = ~self.maybe_on & ~self.commanded & ~self.failed & ~self.resting(now, 2 * self.latency_s)
        for charger in np.flatnonzero(wanted & ready):
            elsewhere = waiting and (opening & (self.board_of != self.board_of[charger])).any()
            target[charger] = not elsewhere and self.limits.addable(target | self.maybe_on)[charger]
        if np.array_equal(target, self.commanded):
            return False
        self.serial += 1
        self.off_serial[self.commanded & ~target] = self.serial
        self.commanded, self.maybe_on = target, self.maybe_on | target
        self.duty.switch(now, target)
        return True
