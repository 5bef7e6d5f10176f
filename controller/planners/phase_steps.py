"""Posing a problem so that its planner chooses phase steps with the sets, and reading the answer back."""

from dataclasses import replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.planners.problem import Problem, Schedule, SetRun
from chargectl.model import build
from chargectl.model.arrays import Bools, Ints
from chargectl.model.duty import Duty
from chargectl.model.net_energy import Net
from chargectl.model.phase_steps import Alternatives
from chargectl.model.radio import Model
from chargectl.model.step_columns import StepLimits, Stepped

_MOST_CELLS = 2_000_000  # steps x sensors; beyond this, finer steps cost more time than they gain


class StepChoices:
    def __init__(self, testbed: Testbed) -> None:
        self._counts = counts = build.step_counts(testbed)
        most = int(counts.max())
        while most > 2 and np.minimum(counts, most).sum() * len(testbed.sensors) > _MOST_CELLS:
            most //= 2
        self._alternatives = Alternatives.of(counts, most)
        self._last: tuple[Model, Model] | None = None

    def matter_to(self, model: Model) -> bool:
        return model.interferes and bool(self._counts.max() > 1)

    def widened(self, problem: Problem, steps: Ints | None = None, locked: Bools | None = None) -> Problem:
        """The problem with a column for each step, if steps matter. `locked` chargers keep their `steps`."""
        if not self.matter_to(problem.model):
            return problem
        columns, owners = self._alternatives, self._alternatives.owners
        resting = problem.resting[owners]
        if locked is not None:
            resting |= locked[owners] & ~columns.widen(locked, steps)
        return replace(
            problem,
            model=self._stepped(problem.model),
            limits=StepLimits.of(problem.limits, columns),
            eirp_w=problem.eirp_w[owners],
            on=columns.widen(problem.on, steps),
            resting=resting,
            forced=columns.widen(problem.forced, steps),
            charger_positions=problem.charger_positions[owners],
            charger_ids=(),
        )

    def _stepped(self, model: Model) -> Model:
        """Returns the same object for the same model, so that a planner can keep its work."""
        if self._last is None or self._last[0] is not model:
            if isinstance(model, Net):
                self._last = model, Net(Stepped(model.gross, self._alternatives), model.uses)
            else:
                self._last = model, Stepped(model, self._alternatives)
        return self._last[1]


def alternatives_of(problem: Problem) -> Alternatives | None:
    return problem.limits.alternatives if isinstance(problem.limits, StepLimits) else None


def narrowed(sets: Bools, problem: Problem) -> tuple[Bools, Ints | None]:
    """Which chargers are on in these sets of the problem, and at which steps if it has any."""
    if columns := alternatives_of(problem):
        return columns.on(sets), columns.steps_of(sets)
    return sets, None


def narrowed_schedule(schedule: Schedule, problem: Problem) -> Schedule:
    if not (columns := alternatives_of(problem)) or not schedule.runs:
        return schedule
    sets = np.array([run.on for run in schedule.runs])
    runs = [SetRun(on, run.periods) for on, run in zip(columns.on(sets), schedule.runs, strict=True)]
    return replace(schedule, runs=runs, steps=columns.steps_of(sets))


class StepDuty(Duty):
    """The limits on time, for sets with a column for each step.

    A step changes while its charger is off. So where an off must last for a dwell, it costs a period.
    """

    def __init__(self, testbed: Testbed, alternatives: Alternatives) -> None:
        super().__init__(len(testbed.chargers), testbed.limits.max_on_s, testbed.limits.min_dwell_s)
        self._columns, self._set = alternatives, np.zeros(len(alternatives.owners), bool)
        self._dwells = ~build.hot_switched(testbed) & (self.min_dwell_s > 0)

    def switch(self, now: float, on: Bools) -> None:
        super().switch(now, self._columns.on(on))
        self._set = on

    def resting(self, now: float, seconds: float) -> Bools:
        owners = self._columns.owners
        return super().resting(now, seconds)[owners] | ((self.on & self._dwells)[owners] & ~self._set)


def duty_of(testbed: Testbed, problem: Problem) -> Duty:
    if columns := alternatives_of(problem):
        return StepDuty(testbed, columns)
    return Duty(len(problem.on), testbed.limits.max_on_s, testbed.limits.min_dwell_s)
