"""Readings on their way from the network thread to the core. Only each sensor's newest waits."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import get_args

from chargectl.config.schema import Testbed
from chargectl.controller.report.status import Faults
from chargectl.drivers.telemetry.reader import Kind, Reader

log = logging.getLogger(__name__)

_LOG_EVERY_S = 60.0
_REASONS_LOGGED = 8  # in that time; the rest are only counted


class Intake:
    def __init__(self, testbed: Testbed, clock: Callable[[], float]) -> None:
        self.reader, self._ids, self._clock = Reader(testbed), testbed.sensor_ids, clock
        self._lock = threading.Lock()
        self._waiting: dict[int, tuple[int, float, float]] = {}
        self._counts: Counter[str] = Counter(dict.fromkeys(get_args(Kind), 0))
        self._problems: dict[int, tuple[Kind, str]] = {}  # with the reason, since the last fresh reading
        self._real: set[int] = set()
        self._logged: set[object] = set()
        self._logged_at = clock()

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        now = self._clock()
        for verdict in self.reader.read(topic, payload, retained, now, time.time()):
            with self._lock:
                self._counts[verdict.kind] += 1
                if (sensor := verdict.sensor) is not None and verdict.kind != "foreign":
                    if verdict.kind == "fresh" and verdict.energy_j is not None:
                        self._waiting[sensor] = sensor, verdict.energy_j, now - verdict.age_s
                        self._real.add(sensor)
                        self._problems.pop(sensor, None)
                    else:
                        self._problems[sensor] = verdict.kind, verdict.reason
            if verdict.kind == "bad":
                self._log(now, topic, verdict.reason)

    def simulated(self, sensor: int, joules: float) -> None:
        """A sensor that reports over MQTT takes the place of its simulated twin."""
        with self._lock:
            if sensor not in self._real:
                self._waiting[sensor] = sensor, joules, self._clock()
                self._counts["fresh"] += 1

    def waiting(self) -> list[int]:
        with self._lock:
            return list(self._waiting)

    def take(self) -> list[tuple[int, float, float]]:
        with self._lock:
            readings, self._waiting = list(self._waiting.values()), {}
        return readings

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)

    def problems(self) -> dict[int, str]:
        with self._lock:
            return {
                sensor: f"Its last message was not used: {why}" for sensor, (_, why) in self._problems.items()
            }

    def faults(self) -> Faults:
        with self._lock:
            bad = {self._ids[sensor]: why for sensor, (kind, why) in self._problems.items() if kind == "bad"}
        return {("payload", name): f'sensor "{name}" sends bad payloads: {why}' for name, why in bad.items()}

    def _log(self, now: float, topic: str, reason: str) -> None:
        if now - self._logged_at > _LOG_EVERY_S:
            self._logged, self._logged_at = set(), now
        if (topic, reason) not in self._logged and len(self._logged) < _REASONS_LOGGED:
            self._logged.add((topic, reason))
            log.warning(
                "bad payload on %s is ignored: %s (%d so far)", topic[:200], reason, self._counts["bad"]
            )
