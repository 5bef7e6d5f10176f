"""The result of `ctl place`: where each charger goes, and the figures before and after."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chargectl.config.schema import Charger, Testbed
from chargectl.controller.experiments.fill_plan import FillPlan, plan_fill
from chargectl.controller.experiments.sustain_plan import SustainPlan, plan_sustain, why_obstructed
from chargectl.controller.report.exposure import exposure_lines, exposures
from chargectl.controller.report.words import counted, duration, power, some, table
from chargectl.model import build

_AIMING_M = 2.0  # with no wall to aim at, the point that is named is this far ahead


@dataclass(frozen=True)
class Placement:
    old: Testbed
    new: Testbed

    @cached_property
    def before(self) -> FillPlan | SustainPlan | None:
        """None if the chargers had no places."""
        chargers = self.old.chargers
        is_whole = self.old.placed and all(c.heading_deg is not None or not c.beam_deg for c in chargers)
        return _planned(self.old) if chargers and is_whole else None

    @cached_property
    def after(self) -> FillPlan | SustainPlan:
        plan = _planned(self.new)
        return plan.with_forecast() if isinstance(plan, SustainPlan) else plan

    @property
    def is_worse(self) -> bool:
        """Whether the chargers did better where they were, in a way that the user may keep."""
        if self.before is None or len(self.old.chargers) != len(self.new.chargers):
            return False
        if self.old.outline and self.old.outline.excludes(build.positions(self.old.chargers)).any():
            return False
        is_allowed = build.exposure_is_met(self.old) or not build.exposure_is_met(self.new)
        return is_allowed and _badness(self.before) < _badness(self.after)

    def to_dict(self) -> dict[str, Any]:
        keys = {"id", "position_m", "heading_deg", "tilt_deg"}
        return {
            "goal": self.new.control.goal,
            "chargers": [charger.model_dump(include=keys) for charger in self.new.chargers],
            "before": None if self.before is None else _figures(self.before),
            "after": _figures(self.after),
            "exposure": list(map(asdict, exposures(self.new))),
        }

    def lines(self) -> Iterator[str]:
        rows = [
            (c.id, *(f"{metres:.2f}" for metres in build.positions([c])[0]), self._where(c), self._aim(c))
            for c in self.new.chargers
        ]
        yield from table(("Charger", "x (m)", "y (m)", "Height (m)", "Stand it", "Aim it"), rows)
        yield from ["", "In free space, where no wall blocks a beam, and with the chargers' powers added:"]
        for name, plan in (("Before", self.before), ("After", self.after)):
            if plan is not None:
                yield f"  {name}, with {counted(len(plan.testbed.chargers), 'charger')}: {outcome(plan)}."
        if isinstance(self.after, SustainPlan):
            if self.after.obstacle:
                yield f"NOT SUSTAINABLE: {why_obstructed(self.after, self.after.obstacle)}"
            problem = self.after.problem
            least_loads = problem.consumption / (problem.capacity - problem.floor)
            if self.after.outlook.load <= least_loads.max() * 1.001:
                yield (
                    "No placement can lower this load, since one period already fills the store of "
                    f"{self.new.sensor_ids[least_loads.argmax()]}."
                )
            if self.after.forecast:
                yield self.after.forecast.sentence()
        yield from exposure_lines(self.new)
        if dropped := self.old.charger_ids[len(self.new.chargers) :]:
            yield f"No longer in the file: {some(dropped)}."
        if (added := self.new.charger_ids[len(self.old.chargers) :]) and self.new.boards:
            yield f"Before you run it, give a board and a channel to {some(added)}."

    def _where(self, charger: Charger) -> str | None:
        if not (outline := self.new.outline):
            return None
        if outline.excludes(build.positions([charger]))[0]:
            return "OUTSIDE THE ROOM"
        along, away = (each[0] for each in outline.nearest(build.positions([charger])))
        wall = away.argmin()
        start, end = (_point(outline.corners[(wall + step) % len(away)]) for step in (0, 1))
        return f"{along[wall]:.2f} m along the wall from {start} to {end}, {away[wall]:.2f} m out"

    def _aim(self, charger: Charger) -> str | None:
        if not charger.beam_deg:
            return None
        outline, here, heading = (
            self.new.outline,
            build.positions([charger])[0],
            math.radians(charger.heading_deg or 0),
        )
        target = outline.wall_ahead(here, heading) if outline else None
        if target is None:
            target = here[:2] + _AIMING_M * np.array([math.cos(heading), math.sin(heading)])
        tilt = f", {abs(charger.tilt_deg):g}° {'up' if charger.tilt_deg > 0 else 'down'}" * bool(
            charger.tilt_deg
        )
        return f"towards {_point(target)}, heading {charger.heading_deg:g}°{tilt}"


def outcome(plan: FillPlan | SustainPlan) -> str:
    if isinstance(plan, SustainPlan):
        if math.isinf(plan.outlook.load):
            return "some sensor is out of reach"
        return f"a load of {plan.outlook.load:.2f}, and at least {power(plan.radiated_w)} radiated"
    if plan.unfilled:
        return f"{counted(len(plan.unfilled), 'sensor')} cannot be filled"
    return (
        f"{counted(len(plan.schedule), 'period')} "
        f"({duration(len(plan.schedule) * plan.testbed.control.period_s)}) to fill all"
    )


def _planned(testbed: Testbed) -> FillPlan | SustainPlan:
    """By added powers, which are quick to plan for, and do not hang on exact positions."""
    quick = {"planner": "refined", "plan_budget_s": testbed.control.budget_s / 4}
    radio = testbed.radio.model_copy(update={"model": "additive"})
    added = testbed.model_copy(update={"control": testbed.control.model_copy(update=quick), "radio": radio})
    if testbed.control.goal == "sustain" and build.drains(testbed).any():
        return plan_sustain(added, build.capacities(added))
    return plan_fill(added, np.zeros(len(added.sensors)))


def _badness(plan: FillPlan | SustainPlan) -> tuple[float, float]:
    if isinstance(plan, SustainPlan):
        return plan.outlook.load, len(plan.outlook.given_up)
    return len(plan.unfilled), len(plan.schedule)


def _figures(plan: FillPlan | SustainPlan) -> dict[str, Any]:
    document = plan.to_dict()
    if isinstance(plan, SustainPlan):
        return {key: document[key] for key in ("sustainable", "load", "radiated_w", "forecast")}
    return {"periods": len(plan.schedule)} | {key: document[key] for key in ("complete", "unreachable")}


def _point(point: Any) -> str:
    return "({:g}, {:g})".format(*np.round(point[:2], 2) + 0.0)
