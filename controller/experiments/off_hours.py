"""What off hours and inputs cost a plan: the time that is left to charge in, and the stores that fail."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closures, sudden_gaps
from chargectl.controller.planners.gaps import MARGIN, harvest_beside, need_at_any_time, stretches
from chargectl.controller.planners.problem import pose
from chargectl.controller.report.words import duration
from chargectl.controller.shutoff.timetable import A_MONDAY, Timetable
from chargectl.model.arrays import Floats
from chargectl.model.radio import Model

_WEEK_S = 7 * 86400
_TO_SPARE = 1.15  # A store is not brimming when a gap begins, nor served in the moment that it ends.


@dataclass(frozen=True, kw_only=True)
class GapCosts:
    testbed: Testbed
    open_share: Floats  # of each sensor's weekly harvest, what the off hours leave
    need_j: Floats  # above the floor, for its worst gap
    usable_j: Floats  # up to full_v, or nearly to a max_v that is stated
    uses_w: Floats

    @property
    def short(self) -> list[int]:
        """The sensors whose stores will not last, the worst first."""
        return [int(n) for n in np.argsort(self.usable_j - self.need_j) if self.need_j[n] > self.usable_j[n]]

    def document(self) -> list[dict[str, Any]]:
        entries = []
        for number in self.short:
            sensor, factor = (
                self.testbed.sensors[number],
                _TO_SPARE * self.need_j[number] / self.usable_j[number],
            )
            entries.append(
                {
                    "id": sensor.id,
                    "lasts_s": float(self.usable_j[number] / self.uses_w[number]),
                    "gap_s": float(self.need_j[number] / self.uses_w[number] / MARGIN),
                    "capacitance_f": sensor.capacitance_f and _rounded_up(sensor.capacitance_f * factor),
                    "capacity_mj": _rounded_up(1e3 * sensor.capacity_j * factor),
                }
            )
        return entries

    def lines(self) -> Iterator[str]:
        for each in self.document():
            key = "capacitance_f" if each["capacitance_f"] else "capacity_mj"
            yield (
                f'sensor "{each["id"]}" may go down in its longest gap, of {duration(each["gap_s"])}: its '
                f"store lasts {duration(each['lasts_s'])}. Give it {key} = {each[key]:g}, or shorten the gap."
            )


def gap_costs(testbed: Testbed, model: Model) -> GapCosts | None:
    """None if the file declares no gaps."""
    if not testbed.limits.off_times:
        return None
    problem, closures, period_s = pose(testbed, model), Closures(testbed), testbed.control.period_s
    closures.replace(Timetable(testbed).closures(0, A_MONDAY.timestamp()))
    harvest, uses = harvest_beside(model, problem.limits, problem.duty), problem.consumption
    whole, week_left = harvest(np.zeros_like(problem.on)) + 1e-30, _WEEK_S / period_s
    lost, need, worst = np.zeros((3, len(uses)))
    for periods, barred in stretches(closures.gaps(0, period_s)):
        lost += np.clip(week_left, 0, periods) * barred.any() * np.maximum(1 - harvest(barred) / whole, 0)
        week_left -= periods
        need = np.maximum(need + periods * (MARGIN * uses - harvest(barred)), 0)
        need *= barred.any() | (whole > MARGIN * uses)  # What is never made up is a matter of the load.
        worst = np.maximum(worst, need)
    tops = [sensor.roof_j if sensor.max_v else sensor.capacity_j for sensor in testbed.sensors]
    return GapCosts(
        testbed=testbed,
        open_share=np.maximum(1 - lost * period_s / _WEEK_S, 1e-3),
        need_j=np.maximum(worst, need_at_any_time(sudden_gaps(testbed), uses, harvest)),
        usable_j=tops - problem.floor,
        uses_w=uses / period_s,
    )


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
