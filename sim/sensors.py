"""What the sensors of a room report, and when it arrives."""

from collections import deque
from itertools import repeat

import numpy as np

from chargectl.model.arrays import Ints
from chargectl.sim.room import Room
from chargectl.sim.world import Imperfections

# Unaligned sensors share so many moments in an interval. The whole room is advanced for each moment, so with
# one for every sensor a large bench could not keep up with real time.
_SLOTS = 64

SensorReport = tuple[int, float, float]  # sensor, joules, the time of arrival


class Sensors:
    def __init__(self, room: Room, given: Imperfections, every_s: float, rng: np.random.Generator) -> None:
        """`every_s` applies unless the world sets its own interval."""
        self._room, self._given, self._rng = room, given, rng
        self._every_s = np.array(given.report_every_s or every_s)
        slots = np.floor(rng.random(len(room.energy)) * _SLOTS) + 0.5
        self._first = room.now + slots / _SLOTS * self._every_s * given.unaligned
        self._sent = np.zeros(len(room.energy))
        self._in_flight: deque[SensorReport] = deque()

    def run_until(self, now: float) -> list[SensorReport]:
        """Advance the room, and return each sensor's newest report that has arrived by then.

        Older ones are dropped, or a bench that has fallen behind real time might never catch up.
        """
        now += 1e-6 * float(self._every_s.min())  # a report that is due on a boundary is not lost to rounding
        while (at := float((due := self._first + self._sent * self._every_s).min())) <= now:
            self._room.advance(at)
            senders = np.flatnonzero(due <= at)
            self._sent[senders] += 1
            self._send(senders, at)
        newest: dict[int, SensorReport] = {}
        while self._in_flight and self._in_flight[0][2] <= now:
            report = self._in_flight.popleft()
            newest[report[0]] = report
        return list(newest.values())

    def forget(self) -> None:
        """Drops the reports that are on their way, and restarts the schedule of reports from now."""
        self._in_flight.clear()
        self._first += self._room.now - self._first.min()
        self._sent[:] = 0

    def _send(self, senders: Ints, at: float) -> None:
        given, rng, count = self._given, self._rng, len(senders)
        true, capacity = self._room.energy[senders], self._room.capacity[senders]
        reading = true + rng.normal(0, given.noise_mj / 1e3, count)
        reading = np.where(rng.random(count) < given.outliers, rng.random(count) * capacity, reading)
        if step := given.adc_step_mj / 1e3:
            reading = np.round(reading / step) * step
        heard = self._room.awake[senders] & (true >= given.silent_below * capacity)
        heard &= rng.random(count) >= given.lost
        self._in_flight += zip(
            senders[heard].tolist(), np.maximum(reading[heard], 0).tolist(), repeat(at + given.late_s)
        )
