"""`chargectl.plan`: a plan on the model alone, for either goal."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.experiments.results import Plan
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.planners.problem import MAX_PERIODS
from chargectl.controller.planners.registry import MakePlanner
from chargectl.model import build
from chargectl.model.arrays import Floats

if TYPE_CHECKING:
    from chargectl.model.learning.posterior import Learned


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
    charger_gain_db: float = 0.0,
    _learned: Knowledge | None = None,
    _make: MakePlanner | None = None,
) -> Plan:
    """Plan on the model alone, as `ctl plan --dry-run` does. What is left out is as the testbed says.

    `planner` is a name, "mine.py:Mine", a class or an instance. `start_j` is each sensor's stored energy, in
    order or by id; by default they are empty, or full under sustain. No stored state is read, so the model
    "learned" is "coherent", or "additive" for TX91501s. Under sustain no planner is asked.
    `charger_gain_db=-7` asks what would happen if every sensor got 7 dB less.
    """
    setup = set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
    testbed, seed = setup.testbed, whole_number(seed, "seed", 0)
    start = _start(testbed, start_j)
    if charger_gain_db:
        testbed, _learned = _amplified(testbed, _learned, charger_gain_db)
    if testbed.control.goal == "sustain" and planner is not None:
        warnings.warn("Under sustain, plan asks no planner. To try one, use simulate.", stacklevel=2)
    made: Plan
    if testbed.control.goal == "fill":
        most = whole_number(max_periods, "max_periods", 1)
        made = plan_fill(testbed, start, _learned, most, seed, make=_make or setup.make)
    else:
        from chargectl.controller.experiments.sustain_plan import plan_sustain

        made = plan_sustain(testbed, start, _learned, seed=seed)
    made.gain_db = charger_gain_db
    return made.with_forecast()


def _amplified(
    testbed: Testbed, learned: Knowledge | None, gain_db: float
) -> tuple[Testbed, Knowledge | None]:
    """The gain goes to the sensors' antennas, so that the radiation and the exposure stay as they are."""
    if not isinstance(gain_db, Real) or not abs(gain_db) <= 60:
        raise InputError(f"charger_gain_db should be a number from -60 to 60, not {gain_db!r}.")
    if testbed.radio.model == "table":
        raise InputError("charger_gain_db needs gains, and a table of sets has none. Leave it out.")
    sensors = [each.model_copy(update={"gain_dbi": each.gain_dbi + gain_db}) for each in testbed.sensors]
    if learned:
        learned = replace(learned, model=cast("Learned", learned.model).amplified(gain_db))
    return testbed.model_copy(update={"sensors": sensors}), learned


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
