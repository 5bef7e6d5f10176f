"""A testbed's problem, before anything is known of its state."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.planners.problem import Problem
from chargectl.model import build
from chargectl.model.duty import Duty
from chargectl.model.radio import Model


def pose(testbed: Testbed, model: Model) -> Problem:
    """With every sensor empty and every charger off. Callers replace what they know better."""
    capacity, control, limits = build.capacities(testbed), testbed.control, testbed.limits
    return Problem(
        model=model,
        missing=capacity,
        capacity=capacity,
        eirp_w=build.eirps(testbed),
        limits=build.set_limits(testbed),
        on=np.zeros(len(testbed.chargers), bool),
        budget_s=control.budget_s,
        stored=np.zeros_like(capacity),
        floor=build.floors(testbed),
        consumption=build.drains(testbed) * control.period_s,
        sensor_positions=build.positions(testbed.sensors),
        charger_positions=build.positions(testbed.chargers),
        charger_ids=tuple(testbed.charger_ids),
        sensor_ids=tuple(testbed.sensor_ids),
        duty=Duty(0, limits.max_on_s, limits.min_dwell_s).share(control.period_s, control.charging_s),
    )
