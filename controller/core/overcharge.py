"""Stores that have been read above their max_v, and the chargers that must stay off until they come down."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.estimates import Estimates
from chargectl.model import build
from chargectl.model.arrays import Bools

_MARGIN = 4.0  # A real link may carry this many times the power that the geometry gives it.


class Overcharge:
    def __init__(self, testbed: Testbed, estimates: Estimates) -> None:
        self._testbed, self._estimates = testbed, estimates
        self._adding: dict[int, Bools] = {}

    def sensors(self) -> Bools:
        """Only a lower reading ends it. A node with so much energy that falls silent may use none of it."""
        return np.asarray(self._estimates.reading > self._estimates.most_j)

    def chargers(self) -> Bools:
        barred = np.zeros(len(self._testbed.chargers), bool)
        for sensor in np.flatnonzero(self.sensors()).tolist():
            barred |= self.adding_to(sensor)
        return barred

    def adding_to(self, sensor: int) -> Bools:
        """All but the weakest chargers, which together and in phase would stay below its threshold."""
        if sensor not in self._adding:
            alone = self._testbed.model_copy(update={"sensors": [self._testbed.sensors[sensor]]})
            amplitudes = np.abs(build.gains(alone))[:, 0]  # NaN with no position, which sorts last
            weakest, adding = np.argsort(amplitudes), np.ones(len(amplitudes), bool)
            together_w = _MARGIN * amplitudes[weakest].cumsum() ** 2
            adding[weakest[together_w < build.harvesters(alone).threshold_w[0]]] = False
            self._adding[sensor] = adding
        return self._adding[sensor]
