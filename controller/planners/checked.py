"""A planner may be anybody's code, so what it raises and what it returns are checked."""

import inspect
import sys
import traceback
from contextlib import nullcontext, redirect_stdout
from dataclasses import fields, replace
from typing import Any

import numpy as np

from chargectl.config.errors import PlannerError
from chargectl.controller.planners.answers import WrongAnswer, read_answer
from chargectl.controller.planners.problem import Deadline, Problem, Schedule, SetRun, abilities_of
from chargectl.model.arrays import Bools
from chargectl.model.net_energy import Net

_MOST_FRUITLESS = 200  # a planner is no longer asked after this many periods in a row that help nobody


class CheckedPlanner:
    """Gives a Schedule, also for a planner that returns only the next set."""

    def __init__(self, name: str, kind: Any) -> None:
        self._name = name
        try:
            with redirect_stdout(sys.stderr):
                planner = kind()
            self._plan, self._ours = planner.plan, type(planner).__module__.startswith("chargectl.")
            self.abilities = abilities_of(planner)
            self._takes_deadline = _takes_two(self._plan)
        except (Exception, SystemExit) as error:
            raise self._raised(error) from error

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        answer = self._ask(problem, deadline)
        if isinstance(answer, Schedule):
            return answer
        if problem.next_only or problem.goal != "fill":
            return Schedule([SetRun(answer, 1)])
        return self._period_after_period(problem, answer, deadline)

    def _period_after_period(self, problem: Problem, on: Bools, deadline: Deadline) -> Schedule:
        """Each period has the whole budget, as it has in the daemon."""
        schedule, fruitless, least_missing = Schedule(), list[Bools](), problem.missing
        for _ in range(problem.max_periods):
            fruitless.append(problem.limits.trim(on, np.zeros(len(on))))
            problem = _after(problem, fruitless[-1])
            if (problem.missing < least_missing).any():
                for waiting in fruitless:
                    schedule.append(waiting)
                fruitless, least_missing = [], np.minimum(least_missing, problem.missing)
            if not len(problem.asking) or len(fruitless) == _MOST_FRUITLESS:
                break
            answer = self._ask(problem, Deadline.after(problem.budget_s, deadline.clock))
            on = next(iter(answer), np.zeros_like(on)) if isinstance(answer, Schedule) else answer
        return schedule

    def _ask(self, problem: Problem, deadline: Deadline) -> Schedule | Bools:
        if not self._ours:  # it may work on the arrays in place
            values = {field.name: getattr(problem, field.name) for field in fields(problem)}
            copies: Any = {
                key: array.copy() for key, array in values.items() if isinstance(array, np.ndarray)
            }
            problem = replace(problem, **copies)
        try:
            with nullcontext() if self._ours else redirect_stdout(sys.stderr):  # it must not spoil --json
                answer = self._plan(problem, deadline) if self._takes_deadline else self._plan(problem)
                return read_answer(answer, problem.charger_ids or [""] * len(problem.on))
        except WrongAnswer as wrong:
            raise PlannerError(self._name, f"returned {wrong}") from None
        except (Exception, SystemExit) as error:
            raise self._raised(error) from error

    def _raised(self, error: BaseException) -> PlannerError:
        inside = error.__traceback__ and error.__traceback__.tb_next  # from the planner's own frame
        lines = traceback.format_exception(type(error), error, inside)
        return PlannerError(self._name, f"raised {error!r}", "".join(lines))


def _after(problem: Problem, on: Bools) -> Problem:
    """The problem after one period of this set. A sensor that has been full asks no more."""
    model = problem.model
    gross, uses = (model.gross, model.uses) if isinstance(model, Net) else (model, 0.0)
    change = np.maximum(gross.energy(on[None])[0] - uses, -np.nan_to_num(problem.stored))
    missing = problem.missing - change
    return replace(
        problem,
        missing=np.where(problem.short(problem.missing) & problem.short(missing), missing, 0),
        stored=np.minimum(problem.stored + change, problem.capacity),
        on=on,
        period=problem.period + 1,
        next_only=True,
    )


def _takes_two(method: Any) -> bool:
    try:
        inspect.signature(method).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # a compiled method need not have a signature
        pass
    return True
