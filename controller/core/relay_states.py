"""What each relay was told, and what is known of it. Commanded and confirmed are kept apart."""

from dataclasses import dataclass

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.events import BoardReport
from chargectl.controller.core.step_states import StepStates
from chargectl.model.arrays import Bools, Drives, Ints
from chargectl.model.duty import Duty

ON, OFF, UNKNOWN = 1, 0, -1


@dataclass(frozen=True)
class Command:
    """All that the boards are told. Each array has an entry for each charger."""

    serial: int
    on: Bools
    steps: Ints


class RelayStates:
    """Every change gets a serial number, and a board's report says which it has seen.

    A relay may be on until a report that follows its off command shows it off.
    """

    def __init__(self, testbed: Testbed) -> None:
        count, boards = len(testbed.chargers), [board.id for board in testbed.boards]
        self.board_of: Ints = np.array([boards.index(c.board) if c.board else 0 for c in testbed.chargers])
        self._members = {int(board): np.flatnonzero(self.board_of == board) for board in set(self.board_of)}
        self.duty = Duty(count, testbed.limits.max_on_s, testbed.limits.min_dwell_s)
        self.steps = StepStates(testbed)
        self.commanded: Bools = np.zeros(count, bool)
        self.confirmed: Ints = np.full(count, UNKNOWN)
        self.maybe_on: Bools = np.ones(count, bool)
        self.failed: Bools = np.ones(count, bool)  # all are, until their board is heard from
        self.has_worked: Bools = np.zeros(count, bool)  # in this run
        self.serial = self.start_serial = 0
        self.off_serial: Ints = np.zeros(count, int)  # of each one's last off
        self.last_off_at = -np.inf

    @property
    def command(self) -> Command:
        return Command(self.serial, self.commanded, self.steps.commanded)

    @property
    def settled(self) -> bool:
        """Whether all that is commanded is confirmed."""
        return bool(
            (self.confirmed == self.commanded).all() and (not self.steps.exist or self.steps.settled.all())
        )

    @property
    def commanded_drive(self) -> Drives:
        return self.steps.drive(self.commanded, self.steps.commanded)

    @property
    def confirmed_with_steps(self) -> Ints:
        """Two rows: each relay's state, and the phase step of those that are on."""
        return np.array([self.confirmed, self.steps.confirmed * (self.confirmed == ON)])

    def chargers_on(self, board: int) -> Ints:
        return self._members.get(board, np.zeros(0, int))

    def perfect_reports(self, at: float) -> list[BoardReport]:
        """What boards would say that do at once as they are told."""
        reports = []
        for board in self._members | self.steps.members:
            states = self.commanded[self.chargers_on(board)].astype(int).tolist()
            steps = self.steps.commanded[self.steps.held_by(board)].tolist() if self.steps.exist else ()
            reports.append(BoardReport(board, self.serial, states, [False] * len(states), at, steps))
        return reports

    def switch(self, now: float, on: Bools, steps: Ints, in_use: Bools) -> None:
        """`in_use` are those whose time on is counted: these, and any that are off only for a new step."""
        opened = self.commanded & ~on
        self.serial += 1
        self.off_serial[opened] = self.serial
        if opened.any():
            self.last_off_at = now
        self.commanded, self.maybe_on = on, self.maybe_on | on
        self.steps.switch(steps, self.serial)
        self.duty.switch(now, in_use)

    def assume_just_opened(self, now: float) -> None:
        """For a start: anything may have been on until its board is swept."""
        self.serial += 1
        self.off_serial[~self.commanded] = self.start_serial = self.serial
        self.duty.since[~self.commanded] = now

    def moved_unbidden(self, report: BoardReport) -> bool:
        """Whether the report shows a change that no command explains, such as a board's timer makes."""
        own, states = self.chargers_on(report.board), np.array(report.states)
        dropped = self.commanded[own] & (self.confirmed[own] == ON) & (states == OFF)
        return bool((dropped | (~self.maybe_on[own] & (states == ON))).any())

    def note(self, report: BoardReport) -> None:
        own = self.chargers_on(report.board)
        self.confirmed[own], self.failed[own] = report.states, report.failed
        self.steps.note(report)
        self.has_worked |= ~self.failed
        off = (self.confirmed[own] == OFF) & (report.serial >= self.off_serial[own]) & ~self.commanded[own]
        opened = own[off & self.maybe_on[own] & (self.off_serial[own] > 0) & ~self.duty.on[own]]
        self.duty.since[opened] = np.maximum(self.duty.since[opened], report.at)  # a dwell runs from here
        self.maybe_on[own] = ~off & (self.maybe_on[own] | (self.confirmed[own] != OFF))
