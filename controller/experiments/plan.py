"""`chargectl.plan`, and what it returns."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments import fill_plan as filling
from chargectl.controller.experiments.added_powers import caveat, doubts_phases, with_added_powers
from chargectl.controller.experiments.results import Result, Row, period_rows
from chargectl.controller.experiments.text.fill_plan import plan_document, plan_lines
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.planners.problem import MAX_PERIODS
from chargectl.controller.planners.registry import MakePlanner
from chargectl.controller.report.set_names import as_cells
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture
    from chargectl.controller.experiments.sustain_plan import SustainPlan


class Plan(Result):
    """Under the goal fill, a schedule, with a row for each period. Under sustain, the long-run mix of sets,
    with a row for each set. Chargers and sensors are in the testbed's order."""

    testbed: Testbed
    complete: bool  # every sensor is filled, or can be kept alive
    sets: Bools  # K x N: the sets that are used
    set_steps: Ints  # K x N: their phase steps
    shares: Floats  # of the periods, for each of them
    model: str  # the one that it was made on
    if_powers_add: "Plan | None" = None  # for chargers that this plan takes for phase-locked, and may not be

    def to_dict(self) -> dict[str, Any]:
        added = self.if_powers_add
        return self._document() | ({} if added is None else {"if_powers_add": caveat(added.to_dict())[0]})

    def lines(self) -> list[str]:
        added = self.if_powers_add
        return self._lines() + ([] if added is None else [caveat(added.to_dict())[1]])

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...

    @abstractmethod
    def _lines(self) -> list[str]: ...

    @property
    @abstractmethod
    def periods(self) -> Bools:
        """Periods x N: which chargers are on. Only under the goal fill."""

    @property
    @abstractmethod
    def phase_step(self) -> Ints:
        """Periods x N: each charger's phase step, 0 while it is off. Only under the goal fill."""

    @property
    @abstractmethod
    def levels(self) -> Floats:
        """(Periods + 1) x M: each sensor's share of its capacity, from the start. Only under fill."""


class _Schedule(Plan):
    def __init__(self, made: filling.FillPlan) -> None:
        self._made, self.testbed, self.complete = made, made.testbed, not made.unfilled
        runs, self.model = made.schedule.runs, made.knowledge.model.name
        self.sets = np.array([run.on for run in runs], bool).reshape(-1, len(made.testbed.chargers))
        self.set_steps = made.steps
        self._counts = np.array([run.periods for run in runs], int)
        self.shares = self._counts / max(len(made.schedule), 1)

    @property
    def periods(self) -> Bools:
        return np.repeat(self.sets, self._counts, axis=0)

    @property
    def phase_step(self) -> Ints:
        return np.repeat(self.set_steps, self._counts, axis=0)

    @property
    def levels(self) -> Floats:
        return self._made.trajectory.at(np.arange(self._counts.sum() + 1.0)) / build.capacities(self.testbed)

    @property
    def rows(self) -> list[Row]:
        return period_rows(self.testbed, self.periods, self.phase_step)

    def _document(self) -> dict[str, Any]:
        return plan_document(self._made)

    def _lines(self) -> list[str]:
        return list(plan_lines(self._made))

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_plan

        return draw_plan(self._made)


class _Mix(Plan):
    def __init__(self, upkeep: "SustainPlan") -> None:
        self._upkeep, self.testbed, self.complete = upkeep, upkeep.testbed, bool(upkeep.sustainable)
        used, self.model = upkeep.outlook.sets.any(axis=1), upkeep.knowledge.model.name
        sets, steps = upkeep.mix
        self.sets, self.set_steps, self.shares = sets[used], steps[used], upkeep.outlook.shares[used]

    @property
    def periods(self) -> Bools:
        raise AttributeError("Under sustain a plan has sets and shares. For periods, use chargectl.simulate.")

    @property
    def phase_step(self) -> Ints:
        raise AttributeError("Under sustain a plan has sets, and their phase steps are in set_steps.")

    @property
    def levels(self) -> Floats:
        raise AttributeError("Under sustain a plan has sets and shares. For levels, use chargectl.simulate.")

    @property
    def rows(self) -> list[Row]:
        return list(map(as_cells, self.to_dict()["mix"]))

    def _document(self) -> dict[str, Any]:
        from chargectl.controller.experiments.text.sustain_plan import sustain_document

        return sustain_document(self._upkeep)

    def _lines(self) -> list[str]:
        from chargectl.controller.experiments.text.sustain_plan import sustain_lines

        return list(sustain_lines(self._upkeep))

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.sustain import draw_sustain_plan

        return draw_sustain_plan(self._upkeep)


def plan(
    testbed: Testbed,
    planner: PlannerChoice | None = None,
    *,
    model: ModelName | None = None,
    goal: Goal | None = None,
    budget_s: float | None = None,
    start_j: Mapping[str, float] | Sequence[float] | Floats | None = None,
    max_periods: int = MAX_PERIODS,
    seed: int = 0,
    _learned: Knowledge | None = None,
    _make: MakePlanner | None = None,
) -> Plan:
    """Plan on the model alone, as `ctl plan --dry-run` does. What is left out is as the testbed says.

    `planner` is a name, "mine.py:Mine", a class or an instance. `start_j` is each sensor's stored energy, in
    order or by id; by default they are empty, or full under sustain. No stored state is read, so the model
    "learned" is Eq. 2. Under sustain the answer is the best that any planner could do, and none is asked.
    """
    setup = set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
    testbed, seed = setup.testbed, whole_number(seed, "seed", 0)
    start = _start(testbed, start_j)
    if testbed.control.goal == "sustain" and planner is not None:
        warnings.warn("Under sustain, plan asks no planner. To try one, use simulate.", stacklevel=2)

    def plan_for(testbed: Testbed) -> Plan:
        if testbed.control.goal == "fill":
            most = whole_number(max_periods, "max_periods", 1)
            return _Schedule(
                filling.plan_fill(testbed, start, _learned, most, seed, make=_make or setup.make)
            )
        from chargectl.controller.experiments.sustain_plan import plan_sustain

        return _Mix(plan_sustain(testbed, start, _learned, seed=seed))

    made = plan_for(testbed)
    if doubts_phases(testbed, made.model):
        made.if_powers_add = plan_for(with_added_powers(testbed))
    return made


def _start(testbed: Testbed, given: Mapping[str, float] | Sequence[float] | Floats | None) -> Floats:
    ids, default = testbed.sensor_ids, build.capacities(testbed) * (testbed.control.goal == "sustain")
    if given is None:
        return default
    if isinstance(given, Mapping):
        for unknown in given.keys() - set(ids):
            raise InputError(f'start_j: there is no sensor "{unknown}". {suggest(str(unknown), ids)}')
        given = [given.get(sensor, joules) for sensor, joules in zip(ids, default, strict=True)]
    start = np.asarray(given)
    if start.shape != default.shape or start.dtype.kind not in "iuf" or not (start >= 0).all():
        raise InputError(f"start_j should hold joules, none negative, for each of the {len(ids)} sensors.")
    return start.astype(float)
