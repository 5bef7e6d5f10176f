"""Stored energy for sensors that do not report it: from received power, or from a packet for each charge."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build

TimedEnergy = tuple[int, float, float]  # sensor, joules, when

# A node counts as full for this long. The controller looks once a period, and the rest allows for jitter.
_FULL_FOR_PERIODS = 1.25


class PowerIntegrals:
    """Received power says nothing of the store, so add up what it would have harvested, from empty."""

    def __init__(self, testbed: Testbed) -> None:
        self._testbed, self._harvesters = testbed, build.harvesters(testbed)
        self._totals: dict[int, tuple[float, float]] = {}  # joules, and when

    def add(self, index: int, power_w: float, at: float) -> float:
        sensor = self._testbed.sensors[index]
        energy, since = self._totals.get(index, (0.0, at))
        harvest_w = float(self._harvesters.take(np.array([index])).output_w(np.array([power_w]))[0])
        elapsed = max(at - since, 0.0)
        energy += harvest_w * min(elapsed, self._testbed.stale_after_s(sensor))
        energy -= sensor.consumption_uw / 1e6 * elapsed
        self._totals[index] = min(max(energy, 0.0), sensor.capacity_j), max(at, since)
        return self._totals[index][0]


class _DueReading(NamedTuple):
    due: float
    reading: TimedEnergy


class ChargeCycles:
    """A node that runs only when full spends its charge on the packet, so a packet means full and then spent.

    Every step is dated at the packet. So nothing here keeps a node fresh once its packets stop.
    """

    def __init__(self, testbed: Testbed) -> None:
        self._testbed = testbed
        self._steps: dict[int, deque[_DueReading]] = {}
        self._packet_at: dict[int, float] = {}

    def note_packet(self, index: int, *, at: float, now: float) -> None:
        if at < self._packet_at.get(index, -math.inf):  # it was overtaken, and must not undo the later one
            return
        sensor = self._testbed.sensors[index]
        full, spent = (index, sensor.capacity_j, at), (index, sensor.floor_j, at)
        asks_again = now + _FULL_FOR_PERIODS * self._testbed.control.period_s
        # The controller wants a second reading of a sudden rise, and a packet is proof enough for both.
        steps = deque([_DueReading(now, full), _DueReading(now, full), _DueReading(asks_again, spent)])
        self._steps[index], self._packet_at[index] = steps, at

    def forget(self, index: int) -> None:
        """Drops the pending steps of a sensor that has now reported its real energy."""
        self._steps.pop(index, None)

    def due(self, now: float) -> list[int]:
        return [index for index, steps in self._steps.items() if steps and steps[0].due <= now]

    def take(self, now: float) -> list[TimedEnergy]:
        return [self._steps[index].popleft().reading for index in self.due(now)]
