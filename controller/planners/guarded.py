"""A planner may be anybody's code, so what it raises and what it returns are checked."""

import traceback
from dataclasses import replace
from typing import Any

import numpy as np

from chargectl.config.errors import PlannerError
from chargectl.controller.planners.problem import Deadline, Problem, Run, Schedule


class Guarded:
    def __init__(self, name: str, kind: Any) -> None:
        self._name = name
        try:
            self._planner = kind()
        except (Exception, SystemExit) as error:
            raise self._raised(error) from error

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        try:
            schedule = self._planner.plan(problem, deadline)
        except (Exception, SystemExit) as error:
            raise self._raised(error) from error
        if not isinstance(schedule, Schedule):
            raise PlannerError(self._name, f"returned {type(schedule).__name__}, not a Schedule")
        runs = [Run(np.asarray(on, bool), periods) for on, periods in schedule.runs]
        if any(run.on.shape != problem.on.shape for run in runs):
            raise PlannerError(self._name, f"returned a set that is not {len(problem.on)} booleans")
        return replace(schedule, runs=runs)

    def _raised(self, error: BaseException) -> PlannerError:
        inside = error.__traceback__ and error.__traceback__.tb_next  # from the planner's own frame
        lines = traceback.format_exception(type(error), error, inside)
        return PlannerError(self._name, f"raised {error!r}", "".join(lines))
