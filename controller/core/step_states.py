"""Each charger's phase step: what it was told, and what is known of it."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.events import BoardReport
from chargectl.model import build
from chargectl.model.arrays import Bools, Drives, Ints
from chargectl.model.phase_steps import drives

UNKNOWN_STEP = -1


class StepStates:
    """A charger with no steps is always confirmed at 0."""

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
        """All are, until their board is heard from."""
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
