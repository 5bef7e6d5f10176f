"""A set and its phase steps, as every document and table gives them."""

from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.report.words import spaced
from chargectl.model.arrays import Bools, Ints


class SetNames:
    def __init__(self, testbed: Testbed) -> None:
        self._ids, self._has_steps = np.array(testbed.charger_ids), testbed.has_steps

    def steps(self, on: Bools, steps: Ints | None) -> dict[str, int]:
        """The phase step of each charger that is on, by id. `steps` is None if all are at step 0."""
        chosen = np.zeros(len(on), int) if steps is None else steps
        return dict(zip(self._ids[on].tolist(), chosen[on].tolist(), strict=True))

    def period(self, on: Bools, steps: Ints | None) -> dict[str, Any]:
        period: dict[str, Any] = {"on": self._ids[on].tolist()}
        return period | {"phase_step": self.steps(on, steps)} if self._has_steps else period


def as_cells(period: dict[str, Any]) -> dict[str, Any]:
    """For a flat table: the ids with blanks between, and their steps in the same order."""
    cells = period | {"on": spaced(period["on"])}
    return cells | {"phase_step": steps_cell(period["phase_step"])} if "phase_step" in period else cells


def steps_cell(steps: dict[str, int | None]) -> str:
    return " ".join("?" if step is None else str(step) for step in steps.values())


def at_step(name: str, step: int | None) -> str:
    return f"{name}@{step}" if step else name


def set_in_words(period: dict[str, Any]) -> str:
    """As in `c1 c2@3`, where c2 is at step 3 and c1 at step 0."""
    steps = period.get("phase_step", {})
    return " ".join(at_step(spaced([name]), steps.get(name)) for name in period["on"])


def step_legend(periods: list[dict[str, Any]], testbed: Testbed) -> list[str]:
    """A line that explains the first step shown, if any is."""
    for period in periods:
        for name, step in period.get("phase_step", {}).items():
            if step:
                count = testbed.chargers[testbed.charger_ids.index(name)].phase_steps
                shift = f"{360 * step / count:.4g}°"
                return [
                    f"{spaced([name])}@{step} is {name} at phase step {step} of {count}, which is {shift}."
                ]
    return []
