"""What a caller may choose in place of the testbed file's planner, model, goal and budget."""

import copy
import os
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any, Protocol

from pydantic import ValidationError

from chargectl.config.errors import InputError
from chargectl.config.plugins import located, short_name
from chargectl.config.schema import Testbed
from chargectl.config.section import Section, flaws_of
from chargectl.controller.planners.checked import CheckedPlanner
from chargectl.controller.planners.problem import Planner
from chargectl.controller.planners.registry import PLANNERS, make_planner
from chargectl.model.radio import Model

_ARGUMENTS = {"plan_budget_s": "budget_s"}  # the testbed keys whose arguments have another name


class HasPlanMethod(Protocol):
    @property
    def plan(self) -> Any: ...


PlannerChoice = str | os.PathLike[str] | type[HasPlanMethod] | HasPlanMethod


@dataclass(frozen=True)
class Setup:
    testbed: Testbed
    planner: type[HasPlanMethod] | HasPlanMethod | None = None  # None for the one that the testbed names

    def make(self, name: str, model: Model) -> Planner:
        """An instance is copied, so that no run sees what another left in it."""
        if self.planner is None:
            return make_planner(name, model)
        return CheckedPlanner(
            name, self.planner if isinstance(self.planner, type) else lambda: copy.deepcopy(self.planner)
        )


def set_up(
    testbed: Testbed,
    planner: PlannerChoice | None,
    *,
    model: str | None,
    goal: str | None,
    budget_s: float | None,
) -> Setup:
    if not isinstance(testbed, Testbed):
        raise InputError(f"{testbed!r:.60} is not a testbed. Read one with chargectl.load(path).")
    control = _changed(testbed.control, goal=goal, plan_budget_s=budget_s)
    radio, own = _changed(testbed.radio, model=model), None
    if isinstance(planner, str | os.PathLike):
        PLANNERS.load(name := located(os.fspath(planner), Path.cwd()))
    elif planner is None:
        name = testbed.control.planner
    elif callable(getattr(planner, "plan", None)):
        name, own = label_of(planner), planner
    else:
        raise InputError(
            f'{planner!r:.60} is not a planner. Give a name such as "wgp" or "mine.py:Mine", '
            "or a class with a method plan(self, problem), or an instance of one."
        )
    control = control.model_copy(update={"planner": name})
    return Setup(testbed.model_copy(update={"control": control, "radio": radio}), own)


def label_of(planner: PlannerChoice) -> str:
    if isinstance(planner, str | os.PathLike):
        return short_name(located(os.fspath(planner), Path.cwd()))
    if isinstance(planner, type):
        return planner.__name__
    return repr(planner).rpartition("<locals>.")[2] if is_dataclass(planner) else type(planner).__name__


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """Check an integer argument, which may be one of numpy's."""
    if not hasattr(value, "__index__") or not least <= value <= (most or value):
        limit = f" to {most}" if most else ""
        raise InputError(f"{name} should be a whole number from {least}{limit}, not {value!r}.")
    return int(value)


def _changed(section: Section, **changes: Any) -> Section:
    given = {key: value for key, value in changes.items() if value is not None}
    if not given:
        return section
    try:
        return section.model_validate(section.model_dump(exclude_unset=True) | given)
    except ValidationError as error:
        flaws = [(str(flaw.place[0]), flaw.text) for flaw in flaws_of(error, type(section))]
        raise InputError(*(f"{_ARGUMENTS.get(key, key)} {text}" for key, text in flaws)) from None
