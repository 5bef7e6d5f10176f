"""A testbed's problem, before anything is known of its state."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.planners.problem import Problem
from chargectl.model import build
from chargectl.model.radio import Model


def pose(testbed: Testbed, model: Model) -> Problem:
    """With every sensor empty and every charger off. Callers replace what they know better."""
    capacity = build.capacities(testbed)
    return Problem(
        model=model,
        missing=capacity,
        capacity=capacity,
        eirp_w=build.eirps(testbed),
        limits=build.set_limits(testbed),
        on=np.zeros(len(testbed.chargers), bool),
        budget_s=testbed.control.budget_s,
        stored=np.zeros_like(capacity),
        floor=build.floors(testbed),
        consumption=build.drains(testbed) * testbed.control.period_s,
        sensor_positions=build.positions(testbed.sensors),
        charger_positions=build.positions(testbed.chargers),
    )
