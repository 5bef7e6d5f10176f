"""`chargectl.plan`: a plan on the model alone, for either goal."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.experiments.phase_lock_caveat import doubts_phases, with_added_powers
from chargectl.controller.experiments.results import Plan
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.planners.problem import MAX_PERIODS
from chargectl.controller.planners.registry import MakePlanner
from chargectl.model import build
from chargectl.model.arrays import Floats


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
            return plan_fill(testbed, start, _learned, most, seed, make=_make or setup.make)
        from chargectl.controller.experiments.sustain_plan import plan_sustain

        return plan_sustain(testbed, start, _learned, seed=seed)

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
