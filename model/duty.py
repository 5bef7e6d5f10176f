"""Limits over time: the longest continuous on-time, and the shortest dwell between an off and an on."""

import math

import numpy as np

from chargectl.model.arrays import Bools

_ROUNDING = 1e-6


class Duty:
    def __init__(self, chargers: int, max_on_s: float | None, min_dwell_s: float) -> None:
        self.max_on_s, self.min_dwell_s = max_on_s or math.inf, min_dwell_s
        self.on = np.zeros(chargers, bool)
        self.since = np.full(chargers, -np.inf)

    @property
    def limited(self) -> bool:
        return self.max_on_s < math.inf or self.min_dwell_s > 0

    def share(self, period_s: float, charging_s: float) -> float:
        """The largest share of periods in which one charger can be on."""
        quiet_s = period_s - charging_s
        if quiet_s:  # every period ends with an off
            return 1 / (1 + max(math.ceil((self.min_dwell_s - quiet_s) / period_s - _ROUNDING), 0))
        if self.max_on_s == math.inf:
            return 1.0
        on = max(math.floor(self.max_on_s / period_s + _ROUNDING), 1)
        return on / (on + max(math.ceil(self.min_dwell_s / period_s - _ROUNDING), 1))

    def switch(self, now: float, on: Bools) -> None:
        self.since[on != self.on] = now
        self.on = on.copy()

    def dwelling(self, now: float) -> Bools:
        """The chargers that went off too lately to come on again."""
        return ~self.on & (now - self.since < self.min_dwell_s - _ROUNDING)

    def spent(self, now: float, seconds: float) -> Bools:
        """The chargers that may not be on for `seconds` more."""
        if self.max_on_s == math.inf:
            return np.zeros(len(self.on), bool)
        return np.asarray(np.where(self.on, now - self.since, 0) + seconds > self.max_on_s + _ROUNDING)

    def resting(self, now: float, seconds: float) -> Bools:
        return self.dwelling(now) | self.spent(now, seconds)
