"""What each relay and phase step was told, and what is known of it. The two are kept apart."""

from dataclasses import dataclass

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.events import BoardReport
from chargectl.model import build
from chargectl.model.arrays import Bools, Drives, Floats, Ints
from chargectl.model.duty import Duty
from chargectl.model.phase_steps import drives

ON, OFF, UNKNOWN = 1, 0, -1
UNKNOWN_STEP = -1


@dataclass(frozen=True)
class RelayCommand:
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
        self.failed: Bools = np.ones(count, bool)  # all count as failed until their board is heard from
        self.has_worked: Bools = np.zeros(count, bool)  # in this run
        self.serial = self.start_serial = 0
        self.off_serial: Ints = np.zeros(count, int)  # the serial number of each one's last off
        self.last_off_at = -np.inf

    @property
    def command(self) -> RelayCommand:
        return RelayCommand(self.serial, self.commanded, self.steps.commanded)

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
        """Take a new command. `in_use` adds to `on` those that are off only while their step changes."""
        opened = self.commanded & ~on
        self.serial += 1
        self.off_serial[opened] = self.serial
        if opened.any():
            self.last_off_at = now
        self.commanded, self.maybe_on = on, self.maybe_on | on
        self.steps.switch(steps, self.serial)
        self.duty.switch(now, in_use)

    def assume_just_opened(self, now: float) -> None:
        """Call this at a start, since any relay may have been on until its board is first switched off."""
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


class StepStates:
    """Each charger's phase step. One that has no steps is always confirmed at 0."""

    def __init__(self, testbed: Testbed) -> None:
        self.exist = testbed.has_steps
        self.counts = build.step_counts(testbed)
        self.hot = build.hot_switched(testbed)
        boards, stepped = [board.id for board in testbed.boards], self.counts > 1
        board_of = np.array([boards.index(c.step_board) if c.step_board else 0 for c in testbed.chargers])
        self.members = {int(b): np.flatnonzero(stepped & (board_of == b)) for b in set(board_of[stepped])}
        self.commanded: Ints = np.zeros(len(stepped), int)
        self.confirmed: Ints = np.where(stepped, UNKNOWN_STEP, 0)
        self.serial: Ints = np.zeros(len(stepped), int)  # of the command that last changed each
        self.answered: Bools = ~stepped  # its board has reported since that command

    @property
    def failed(self) -> Bools:
        """Those whose step is unknown, as all are until their board is heard from."""
        return np.asarray(self.confirmed == UNKNOWN_STEP)

    @property
    def settled(self) -> Bools:
        return np.asarray(self.answered & (self.confirmed == self.commanded))

    def held_by(self, board: int) -> Ints:
        return self.members.get(board, np.zeros(0, int))

    def drive(self, on: Bools, steps: Ints) -> Drives:
        return drives(on, np.maximum(steps, 0), self.counts) if self.exist else on

    def switch(self, steps: Ints, serial: int) -> None:
        changed = steps != self.commanded
        self.commanded, self.serial[changed], self.answered[changed] = steps, serial, False

    def note(self, report: BoardReport) -> None:
        if len(own := self.held_by(report.board)):
            self.confirmed[own] = report.steps or UNKNOWN_STEP
            self.answered[own] = report.serial >= self.serial[own]


class RelayTotals:
    """Each relay's count of switchings, which wear it out, and the energy that its charger has radiated.

    Both go by the read-back. A relay of unknown state is taken to be as it last was.
    """

    def __init__(self, eirp_w: Floats) -> None:
        self._eirp_w = eirp_w
        self._on: Bools = np.zeros(len(eirp_w), bool)
        self._since = -np.inf
        self._radiated_j: Floats = np.zeros(len(eirp_w))
        self.switchings: Ints = np.zeros(len(eirp_w), int)
        self.of_others: dict[str, tuple[int, float]] = {}  # by id, for chargers that are out of the file

    def note(self, at: float, confirmed: Ints) -> None:
        on = np.where(confirmed == UNKNOWN, self._on, confirmed == ON)
        self._radiated_j, self._since = self.radiated_j(at), max(at, self._since)
        self.switchings, self._on = self.switchings + (on != self._on), on

    def radiated_j(self, now: float) -> Floats:
        if not self._on.any():
            return self._radiated_j
        return np.asarray(self._radiated_j + self._on * self._eirp_w * max(now - self._since, 0))

    def resume(self, charger: int, *, switchings: int, radiated_j: float) -> None:
        """Start from an earlier run's totals. They never go down."""
        self.switchings[charger] = max(self.switchings[charger], switchings)
        self._radiated_j[charger] = max(self._radiated_j[charger], radiated_j)
