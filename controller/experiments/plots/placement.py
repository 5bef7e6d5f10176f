"""A picture of a placement: the room before and after, with every charger on."""

import numpy as np

from chargectl.controller.experiments.placement.placement import Placement, outcome
from chargectl.controller.experiments.plots.floor import Coverage, corners, draw_floor
from chargectl.controller.experiments.plots.style import Picture, styled
from chargectl.controller.experiments.sustain_plan import SustainPlan
from chargectl.model import build

_PANEL_IN = 6.5


@styled()
def draw_placement(placement: Placement) -> Picture:
    plans = {
        name: plan
        for name, plan in (("Before", placement.before), ("After", placement.after))
        if plan is not None
    }
    width, depth = np.ptp(corners(placement.new), axis=0)
    size = max(_PANEL_IN * len(plans), 10), min(_PANEL_IN * depth / width, 8) + 1
    picture = Picture(figsize=size, layout="constrained")
    for axes, (name, plan) in zip(
        picture.subplots(1, len(plans), squeeze=False)[0], plans.items(), strict=True
    ):
        testbed = plan.testbed
        coverage = Coverage(
            drives=np.ones((1, len(testbed.chargers)), bool),
            weights=np.array([1e6]),
            title=f"{name}: {outcome(plan)}",
            unit="µW for a typical sensor, with all on",
            need=1e6 * float(np.median(build.drains(testbed))),
            need_is="the median use",
            unserved=plan.outlook.given_up if isinstance(plan, SustainPlan) else plan.unfilled,
            unserved_are="not served",
        )
        draw_floor(axes, testbed, plan.knowledge, coverage, with_legend=name == "After")
    return picture
