"""From an MQTT message to outcomes: each sensor's energy, or why the message does not give it."""

from dataclasses import dataclass, replace
from typing import Literal

from chargectl.config.schema import Testbed
from chargectl.config.telemetry import NEEDS_CONSUMPTION
from chargectl.config.units import POWER, VOLTAGE
from chargectl.drivers.telemetry import conversion
from chargectl.drivers.telemetry.history import MessageHistory
from chargectl.drivers.telemetry.inferred import PowerIntegrals
from chargectl.drivers.telemetry.payload import BadPayload, Sample, moment
from chargectl.drivers.telemetry.resolution import Resolution
from chargectl.drivers.telemetry.sources import Route, routes
from chargectl.model.numbers import figure

OutcomeKind = Literal["fresh", "retained", "repeat", "old", "coarse", "bad", "absent", "foreign"]

_NO_VALUE = ("bad", "absent", "foreign")  # in order, from the most informative to the least
_UNKNOWN_SHOWN = 5  # a gateway may list every device in the building
_NAME_SHOWN = 128  # characters, as in the longest id


@dataclass(frozen=True)
class MessageOutcome:
    kind: OutcomeKind
    sensor: int | None = None
    energy_j: float | None = None
    age_s: float = 0.0
    reason: str = ""
    charge: bool = False  # the message stands for one completed charge
    in_volts: bool = False
    is_slow_clock: bool = False  # it is old only because its sender's clock is behind
    is_wild: bool = False  # it is well formed, but the store cannot hold what it says

    @property
    def rank(self) -> int:
        """0 if it has the sensor's value, and higher the less that it says."""
        return _NO_VALUE.index(self.kind) + 1 if self.kind in _NO_VALUE else 0


@dataclass(frozen=True)
class _Arrival:
    retained: bool
    now: float
    wall: float


class Reader:
    def __init__(self, testbed: Testbed) -> None:
        self._testbed, self._routes = testbed, routes(testbed)
        self._histories = [MessageHistory() for _ in testbed.sensors]
        self._resolutions: dict[tuple[Route, int], Resolution] = {}
        self._integrals = PowerIntegrals(testbed)

    @property
    def filters(self) -> list[str]:
        return list(dict.fromkeys(route.filter for route in self._routes))

    def read(
        self, topic: str, payload: bytes, retained: bool, now: float, wall: float
    ) -> list[MessageOutcome]:
        """Gives at least one outcome. Every matching route is applied, and a sensor takes its first value."""
        arrival = _Arrival(retained=retained, now=now, wall=wall)
        best: dict[int, MessageOutcome] = {}
        # These are about unknown devices, from routes that did and did not find a sensor of ours too.
        beside, instead = list[MessageOutcome](), list[MessageOutcome]()
        for route in self._routes:
            if not (named := route.match(topic)):
                continue
            found = [(route.find(sample.device), sample) for sample in route.samples(named[0], payload)]
            for sensor, sample in found:
                if sensor is not None and (sensor not in best or best[sensor].rank):
                    outcome = self._judge(route, sensor, sample, arrival) if payload else _cleared(sensor)
                    if sensor not in best or outcome.rank < best[sensor].rank:
                        best[sensor] = outcome
            if unknown := [sample for sensor, sample in found if sensor is None]:
                outcome = _unknown_devices(route, unknown) if payload else _cleared(None)
                (beside if len(unknown) < len(found) else instead).append(outcome)
        if best:
            return [*best.values(), *beside[:1]]
        instead.append(MessageOutcome("foreign", reason="no [[telemetry]] entry matches its topic"))
        return [min(instead, key=lambda each: each.rank)]

    def _judge(self, route: Route, sensor: int, sample: Sample, arrival: _Arrival) -> MessageOutcome:
        source, settings = route.source, self._testbed.sensors[sensor]
        if sample.value is None:
            return MessageOutcome(
                "bad" if sample.bad else "absent", sensor, reason=sample.bad or sample.absent
            )
        measured = power_w = energy = None
        try:
            if sample.unit == "charge" or (source and source.unit == "charge"):
                if sample.value is False:
                    return MessageOutcome(
                        "absent", sensor, reason="it says false, so no charge was completed"
                    )
                energy = settings.capacity_j
            elif (measured := conversion.measure(sample, source)).is_in(POWER):
                power_w = conversion.watts(measured)
                if not settings.consumption_uw:
                    raise BadPayload(NEEDS_CONSUMPTION)
            else:
                energy = conversion.joules(measured, settings, source)
            if source and source.require_time and sample.time is None:
                raise BadPayload(
                    f'it has no "{source.time_field}", so it may be an old value from a cache. '
                    "Have the gateway send that, or set require_time = false"
                )
        except BadPayload as error:
            return MessageOutcome(
                "bad", sensor, reason=str(error), is_wild=isinstance(error, conversion.WildValue)
            )
        sent = None if sample.time is None else moment(sample.time)
        # A sender's clock can only make a reading older, never newer.
        age_s = max(sample.age_s, 0 if sent is None else arrival.wall - sent)
        fresh = MessageOutcome(
            "fresh",
            sensor,
            energy_j=energy,
            age_s=age_s,
            charge=measured is None,
            in_volts=bool(measured and measured.is_in(VOLTAGE)),
        )
        history, stale_after_s = self._histories[sensor], self._testbed.stale_after_s(settings)
        if not arrival.retained and history.is_overtaken(sample, arrival.now, stale_after_s / 2):
            return replace(fresh, kind="old", reason="a reading with a later time has come already")
        repeated = history.repeats(sample, measured.value if measured else sample.value)
        if arrival.retained:
            return replace(fresh, kind="retained", reason="it is the broker's retained copy, of unknown age")
        if repeated:
            return replace(
                fresh, kind="repeat", reason="its value and its counter or time are the last one's"
            )
        if age_s > stale_after_s:
            if sent is None or not history.is_steadily_behind(sent, age_s):
                return replace(fresh, kind="old", reason=f"its own time says that it is {age_s:.0f} s old")
            cure = 'set time_field = "" and require_time = false' if source else "leave the time out"
            reason = (
                f"every reading is dated {figure(age_s / 60, 2)} min ago, so its sender's clock seems to be "
                f"that far behind ours. Set both clocks by NTP and check their time zones, or else {cure}"
            )
            return replace(fresh, kind="old", reason=reason, is_slow_clock=True)
        if power_w is not None:
            return replace(fresh, energy_j=self._integrals.add(sensor, power_w, arrival.now - age_s))
        if measured and (objection := self._too_coarse(route, sensor, measured)):
            return replace(fresh, kind="coarse", reason=objection)
        if energy is not None and history.is_unexplained(settings, energy, arrival.now, stale_after_s):
            reason = "it fell faster than the node can drain, so it is taken to mean no reading"
            return MessageOutcome("absent", sensor, reason=reason, is_wild=True)
        return fresh

    def _too_coarse(self, route: Route, sensor: int, measured: conversion.Measurement) -> str | None:
        if not measured.is_in(VOLTAGE):
            return None
        if (route, sensor) not in self._resolutions:
            self._resolutions[route, sensor] = Resolution(
                self._testbed.sensors[sensor], route.source, full_margin=self._testbed.control.full_margin
            )
        return self._resolutions[route, sensor].objection(measured)


def _cleared(sensor: int | None) -> MessageOutcome:
    return MessageOutcome("foreign", sensor, reason="it is empty, as when a retained message is cleared")


def _unknown_devices(route: Route, samples: list[Sample]) -> MessageOutcome:
    """One outcome for all unknown devices. They are normal on a gateway's topic, and an error on our own."""
    if bad := next((sample.bad for sample in samples if sample.bad), ""):
        return MessageOutcome("bad", reason=bad)
    names = [f'"{sample.device[:_NAME_SHOWN]}"' for sample in samples if sample.device]
    if not names:
        return MessageOutcome("absent", reason=samples[0].absent or "it names no device")
    more = f" and {len(names) - _UNKNOWN_SHOWN} more" if len(names) > _UNKNOWN_SHOWN else ""
    reason = f"the testbed has no sensor {', '.join(names[:_UNKNOWN_SHOWN])}{more}"
    return MessageOutcome("foreign" if route.source else "bad", reason=reason)
