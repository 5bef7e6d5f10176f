"""What is worked out beside each plan: the energy that gaps call for, and what starves a sensor."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import sudden_gaps
from chargectl.controller.core.messages import HOLD_ON
from chargectl.controller.planners.gaps import MARGIN, Harvest, harvest_beside, need_ahead, need_at_any_time
from chargectl.controller.planners.problem import Problem
from chargectl.controller.planners.search.reach import best_set
from chargectl.controller.policy.policy import PlanRequest
from chargectl.model.arrays import Floats
from chargectl.model.beside import Beside
from chargectl.model.radio import Model

_LINKS_SEARCHED = 10_000  # A testbed with this many links has one sensor looked into in each period.
_MOST_SEARCHED = 16
BARELY = 1.2  # A harvest below this many times its consumption hardly lifts a sensor that is down.
# A room may give only this share of the geometry's harvest, until each sensor has so many observations.
_LEAST_TRUST, _TRUSTED_AFTER = 0.35, 2
_MOST_KEPT = 0.6  # No more of a store is always kept in hand, or there would be no room to charge it.


class Foresight:
    def __init__(self, testbed: Testbed, posed: Problem) -> None:
        self._testbed, self._posed = testbed, posed
        self._sudden = sudden_gaps(testbed)
        # Under fill, a sensor asks early enough for a dwell already.
        self._dwell = (
            (testbed.control.goal == "sustain") * testbed.limits.min_dwell_s / testbed.control.period_s
        )
        self._most_j = np.array([sensor.roof_j for sensor in testbed.sensors]) - posed.floor
        self._harvest: tuple[Model, Harvest, Floats] | None = None
        self._starved_by: dict[int, str] = {}

    def ahead_j(self, request: PlanRequest) -> Floats:
        """What each sensor must hold above its floor."""
        posed, model, gaps = self._posed, request.knowledge.model, request.situation.availability.gaps
        if not (gaps or self._sudden or self._dwell > 1):
            return np.zeros_like(posed.floor)
        if self._harvest is None or self._harvest[0] is not model:
            seen = request.knowledge.observations / (_TRUSTED_AFTER * model.sensors)
            trust = min(max(seen, _LEAST_TRUST), 1) if model.estimated else 1
            alone = model.alone() ** 2 + 1e-60
            self._harvest = (
                model,
                harvest_beside(model, posed.limits, posed.duty * trust),
                alone / alone.sum(axis=0),
            )
        uses, harvest = request.situation.drain_w * self._testbed.control.period_s, self._harvest[1]
        # Any off begins a dwell. What is kept for that is then spent, as the sensor's own chargers rest.
        left = request.situation.availability.dwell_left
        dwell_j = (
            MARGIN * uses * (np.where(left > 0, left, self._dwell) @ self._harvest[2]) * (self._dwell > 1)
        )
        kept_j = np.minimum(
            np.maximum(need_at_any_time(self._sudden, uses, harvest), dwell_j), _MOST_KEPT * self._most_j
        )
        return np.asarray(kept_j + need_ahead(gaps, uses, harvest, self._most_j - kept_j))

    def starved_by(self, request: PlanRequest) -> dict[int, str]:
        """A few of the sensors that are in trouble are looked into, in turn."""
        situation, limits = request.situation, self._posed.limits
        if not (limits.binding or self._posed.duty < 1 or situation.availability.forced.any()):
            self._starved_by = {}
        else:
            troubled = np.flatnonzero(situation.in_trouble)
            count = min(
                max(_LINKS_SEARCHED // (len(limits.usable) * len(situation.stored)), 1), _MOST_SEARCHED
            )
            turn = np.roll(troubled, -situation.period * count)[:count].tolist()
            found = self._starved_by | {sensor: self._cause(request, sensor) for sensor in turn}
            self._starved_by = {s: cause for s, cause in found.items() if cause and situation.in_trouble[s]}
        return self._starved_by

    def _cause(self, request: PlanRequest, sensor: int) -> str:
        """The first thing without which its best set would do."""
        model, limits, duty = request.knowledge.model, self._posed.limits, self._posed.duty
        situation, forced = request.situation, request.situation.availability.forced
        was_in_vain = (situation.paused | situation.retrying | situation.starving)[
            sensor
        ]  # so a gain must show
        needs_j = BARELY * situation.drain_w[sensor] * self._testbed.control.period_s
        needs_j += was_in_vain * request.knowledge.noise_j[sensor]
        names = ", ".join(limits.names[number] for number in limits.binding[:2])
        best_j = best_set(model, limits, sensor)[1]
        if best_j * duty > needs_j and forced.any():
            return HOLD_ON if best_set(Beside(model, forced), request.limits, sensor)[1] <= needs_j else ""
        if best_j * duty > needs_j:  # It may still be crowded out by those that are on for others.
            return "" if was_in_vain or situation.given_up[sensor] else names
        if best_j > needs_j:
            return rests_in_words(self._testbed)
        is_limited = limits.binding and best_set(model, limits.lifted(), sensor)[1] > needs_j / BARELY
        return names if is_limited else ""


def rests_in_words(testbed: Testbed) -> str:
    keys = testbed.limits.model_dump(include={"max_on_s", "min_dwell_s"})
    return " with ".join(f"{key} = {seconds:g}" for key, seconds in keys.items() if seconds)
