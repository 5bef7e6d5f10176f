"""Passes readings from the network thread to the control loop, keeping only each sensor's newest."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import get_args

from chargectl.config.schema import Testbed
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import HowHeard
from chargectl.drivers.telemetry.inferred import ChargeCycles, TimedEnergy
from chargectl.drivers.telemetry.reader import MessageOutcome, OutcomeKind, Reader
from chargectl.model.learning.likelihood import WORST_JITTER_S

log = logging.getLogger(__name__)

_LOG_EVERY_S = 60.0  # a sensor may send the same bad payload many times a second
_MOST_REASONS_LOGGED = 8  # in each such interval; further bad payloads are only counted
_TOPIC_LOGGED = 200  # characters; a topic may have 65,535
_TIMELY_SHARE = 0.1  # a reading is mistimed if it waited for more than this share of the charging time


class Intake:
    def __init__(
        self, testbed: Testbed, clock: Callable[[], float], calendar: Callable[[], float] | None = None
    ) -> None:
        """A message's own time stamp is compared with `calendar`, which by default is Unix time."""
        self._calendar = calendar or time.time
        self.reader, self._testbed, self._clock = Reader(testbed), testbed, clock
        self._lock = threading.Lock()
        self._waiting: dict[int, TimedEnergy] = {}
        self._cycles = ChargeCycles(testbed)
        self._counts: Counter[str] = Counter(dict.fromkeys(get_args(OutcomeKind), 0))
        self._problems: dict[int, MessageOutcome] = {}  # each sensor's worst since its last fresh reading
        self._fresh_until: dict[int, float] = {}  # has only the sensors that have reported over MQTT
        self._wild: set[int] = set()  # those that have sent a value out of range since their last good one
        self._in_volts: set[int] = set()
        self._logged: set[object] = set()
        self._logged_at = clock()
        self._timely_s = max(2 * WORST_JITTER_S, _TIMELY_SHARE * testbed.control.charging_s)
        self.mistimed_at = -math.inf  # when a message last came that may have waited over `_timely_s`

    def on_message(self, topic: str, payload: bytes, retained: bool, backlog_s: float = 0.0) -> None:
        """`backlog_s` is how long the message may have waited, so its time is in doubt by that much."""
        now = self._clock()
        if backlog_s > self._timely_s and not retained:
            if now > self.mistimed_at + _LOG_EVERY_S:
                log.warning("readings queue up faster than we read them, so nothing is learned from those")
            self.mistimed_at = now
        for outcome in self.accept(topic, payload, retained):
            if outcome.kind == "bad":
                self._log(now, topic, outcome.reason)

    def accept(self, topic: str, payload: bytes, retained: bool = False) -> list[MessageOutcome]:
        now = self._clock()
        outcomes = self.reader.read(topic, payload, retained=retained, now=now, wall=self._calendar())
        with self._lock:
            for outcome in outcomes:
                self._counts[outcome.kind] += 1
                if outcome.sensor is not None and outcome.kind != "foreign":
                    self._note(outcome.sensor, outcome, now)
        return outcomes

    def _note(self, sensor: int, outcome: MessageOutcome, now: float) -> None:
        if outcome.kind != "fresh" or outcome.energy_j is None:
            is_first_glitch = sensor in self._fresh_until and sensor not in self._wild
            self._wild |= {sensor} if outcome.is_wild else set()
            if outcome.is_wild and is_first_glitch:  # one glitch among good readings is no fault
                return
            if _urgency(outcome) >= _urgency(self._problems.get(sensor, outcome)):
                self._problems[sensor] = outcome
            return
        at = now - outcome.age_s
        if sensor in self._waiting and at < self._waiting[sensor][2]:  # a later reading has overtaken it
            return
        if outcome.charge:
            self._waiting.pop(sensor, None)
            self._cycles.note_packet(sensor, at=at, now=now)
        else:
            self._cycles.forget(sensor)
            self._waiting[sensor] = sensor, outcome.energy_j, at
        self._fresh_until[sensor] = at + self._testbed.stale_after_s(self._testbed.sensors[sensor])
        self._problems.pop(sensor, None)
        self._wild.discard(sensor)
        (self._in_volts.add if outcome.in_volts else self._in_volts.discard)(sensor)

    def simulated(self, sensor: int, joules: float) -> None:
        """Take a simulated reading, unless a real sensor of that id has reported over MQTT."""
        with self._lock:
            if sensor not in self._fresh_until:
                self._waiting[sensor] = sensor, joules, self._clock()
                self._counts["fresh"] += 1

    def waiting(self) -> list[int]:
        with self._lock:
            return [*self._waiting, *self._cycles.due(self._clock())]

    def take(self) -> list[TimedEnergy]:
        with self._lock:
            readings, self._waiting = [*self._waiting.values(), *self._cycles.take(self._clock())], {}
        return readings

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)

    def how_heard(self) -> dict[int, HowHeard]:
        """A message that held no reading is a problem only while the sensor has no fresh one."""
        now, sensors = self._clock(), self._testbed.sensors
        with self._lock:
            notes = {n: HowHeard(converted_with_f=sensors[n].capacitance_f or 0) for n in self._in_volts}
            for sensor, outcome in self._problems.items():
                if outcome.kind != "absent" or now > self._fresh_until.get(sensor, -math.inf):
                    notes.setdefault(sensor, {})["problem"] = (
                        f"Its last message was not used: {outcome.reason}"
                    )
        return notes

    def faults(self) -> Faults:
        with self._lock:
            problems = list(self._problems.items())
        faults = Faults()
        for sensor, outcome in problems:
            if fault := _fault_of(outcome):
                name, (kind, what) = self._testbed.sensors[sensor].id, fault
                faults[kind, name] = f'sensor "{name}" {what}: {outcome.reason}'
        return faults

    def _log(self, now: float, topic: str, reason: str) -> None:
        if now - self._logged_at > _LOG_EVERY_S:
            self._logged, self._logged_at = set(), now
        if (topic, reason) not in self._logged and len(self._logged) < _MOST_REASONS_LOGGED:
            self._logged.add((topic, reason))
            shown, count = topic[:_TOPIC_LOGGED], self._counts["bad"]
            log.warning("bad payload on %s is ignored: %s (%d so far)", shown, reason, count)


def _fault_of(outcome: MessageOutcome) -> tuple[FaultKind, str] | None:
    if outcome.is_slow_clock:
        return FaultKind.CLOCK, "is not believed"
    return {
        "bad": (FaultKind.PAYLOAD, "sends bad payloads"),
        "coarse": (FaultKind.COARSE, "cannot show that it is full"),
    }.get(outcome.kind)


def _urgency(outcome: MessageOutcome) -> tuple[bool, bool]:
    """Ranks a sensor's problems: a fault is highest, and a message that held no reading is lowest."""
    return bool(_fault_of(outcome)), outcome.kind != "absent"
