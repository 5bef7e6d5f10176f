"""From an MQTT message to a verdict: a sensor's energy, or why the message is not one."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.drivers.telemetry.payload import BadPayload, Sample, moment, number
from chargectl.drivers.telemetry.sources import Route, routes
from chargectl.model import build

Kind = Literal["fresh", "retained", "repeat", "old", "bad", "foreign"]

_SCALES = {"J": 1.0, "mJ": 1e-3, "uJ": 1e-6, "V": 1.0, "mV": 1e-3, "W": 1.0, "mW": 1e-3, "uW": 1e-6}
_PLAUSIBLE = (-0.1, 10.0)  # times the capacity; beyond this the unit is wrong or the sensor broken
_MOST_POWER_W = 10.0
_ADDRESS = re.compile(r"[0-9a-f]{2}([:-]?[0-9a-f]{2}){5,7}")


@dataclass(frozen=True)
class Verdict:
    kind: Kind
    sensor: int | None = None
    energy_j: float | None = None
    age_s: float = 0.0
    reason: str = ""


class Reader:
    def __init__(self, testbed: Testbed) -> None:
        self._testbed, self._routes = testbed, routes(testbed)
        devices = {sensor.device_name: n for n, sensor in enumerate(testbed.sensors)}
        self._ids = {sensor.id: n for n, sensor in enumerate(testbed.sensors)}
        self._devices = {_address(name): n for name, n in devices.items()} | devices
        self._harvesters = build.harvesters(testbed)
        self._last: dict[int, tuple[object, object, float]] = {}  # sequence, time and value
        self._integrals: dict[int, tuple[float, float]] = {}  # joules, and when

    @property
    def filters(self) -> list[str]:
        return list(dict.fromkeys(route.filter for route in self._routes))

    def read(self, topic: str, payload: bytes, retained: bool, now: float, wall: float) -> list[Verdict]:
        """At least one verdict. Of several routes that match, the first that finds a sensor's value wins."""
        refusals = []
        for route in self._routes:
            if named := route.match(topic):
                verdicts = self._follow(route, named[0], payload, retained, now, wall)
                if any(verdict.kind not in ("bad", "foreign") for verdict in verdicts):
                    return verdicts
                refusals += verdicts
        refusals.append(Verdict("foreign", reason="no [[telemetry]] entry matches its topic"))
        return [min(refusals, key=lambda verdict: verdict.kind != "bad")]

    def _follow(
        self, route: Route, device: str | None, payload: bytes, retained: bool, now: float, wall: float
    ) -> list[Verdict]:
        sensor = None if device is None else self._find(route, device)
        if device is not None and sensor is None and not (route.source and route.source.id_field):
            return [_stranger(route, device)]
        if not payload:
            return [Verdict("foreign", sensor, reason="it is empty, as when a retained message is cleared")]
        try:
            samples = route.samples(device, payload)
        except BadPayload as error:
            return [Verdict("bad", sensor, reason=str(error))]
        verdicts = [self._judge(route, sample, retained, now, wall) for sample in samples]
        return verdicts or [Verdict("foreign", sensor, reason="no record in it has the name of `field`")]

    def _find(self, route: Route, device: str) -> int | None:
        if route.source is None:
            return self._ids.get(device)
        return self._devices.get(device, self._devices.get(_address(device)))

    def _judge(self, route: Route, sample: Sample, retained: bool, now: float, wall: float) -> Verdict:
        if (sensor := self._find(route, sample.device)) is None:
            return _stranger(route, sample.device)
        try:
            value = number(sample.value)
            power_w = _watts(value, sample.unit)
            energy = self._joules(sensor, value, sample.unit) if power_w is None else None
            if route.source and route.source.require_time and sample.time is None:
                raise BadPayload(
                    f'it has no "{route.source.time_field}", so it may be an old value from a cache. '
                    "Have the gateway send that, or set require_time = false"
                )
        except BadPayload as error:
            return Verdict("bad", sensor, reason=str(error))
        sent = moment(sample.time) if sample.time is not None else None
        age_s = max(sample.age_s, 0 if sent is None else wall - sent)  # a sender's time only makes it older
        repeated = self._repeats(sensor, sample, value)
        if retained:
            return Verdict(
                "retained", sensor, energy, age_s, "it is the broker's retained copy, of unknown age"
            )
        if repeated:
            return Verdict(
                "repeat", sensor, energy, age_s, "it repeats the last timestamp or sequence number"
            )
        if age_s > self._testbed.stale_after_s(self._testbed.sensors[sensor]):
            return Verdict("old", sensor, energy, age_s, f"its own time says that it is {age_s:.0f} s old")
        if power_w is not None:
            energy = self._integrate(sensor, power_w, now - age_s)
        return Verdict("fresh", sensor, energy, age_s)

    def _repeats(self, sensor: int, sample: Sample, value: float) -> bool:
        sequence, time, last_value = self._last.get(sensor, (None, None, 0.0))
        self._last[sensor] = sample.sequence, sample.time, value
        if sample.sequence is not None and sample.sequence == sequence:
            return True
        if sample.time is None or sample.time != time or sample.sequence is not None:
            return False
        return value == last_value or moment(time) is not None  # an unset clock may stand still

    def _joules(self, index: int, value: float, unit: str) -> float:
        sensor = self._testbed.sensors[index]
        if unit in ("V", "mV"):
            if not sensor.capacitance_f:
                raise BadPayload("it is a voltage, and the sensor has no capacitance_f. Add that")
            energy = sensor.energy_at(value * _SCALES[unit]) * (-1 if value < 0 else 1)
        else:
            energy = value * (sensor.capacity_j / 100 if unit == "percent" else _SCALES[unit])
        share = energy / sensor.capacity_j
        if not _PLAUSIBLE[0] <= share <= _PLAUSIBLE[1]:
            raise BadPayload(
                f"{value:g} {unit} would be {share:.3g} times the sensor's capacity. Check the unit"
            )
        if unit == "mV" and 0 < value < 20 and not value.is_integer():
            raise BadPayload(f"{value:g} mV looks like a figure in volts. Check the unit")
        return max(energy, 0.0)

    def _integrate(self, index: int, power_w: float, at: float) -> float:
        """Received power says nothing of the store, so add up what it would have harvested, from empty."""
        sensor = self._testbed.sensors[index]
        energy, since = self._integrals.get(index, (0.0, at))
        harvest_w = float(self._harvesters.take(np.array([index])).output_w(np.array([power_w]))[0])
        elapsed = max(at - since, 0.0)
        energy += (
            harvest_w * min(elapsed, self._testbed.stale_after_s(sensor))
            - sensor.consumption_uw / 1e6 * elapsed
        )
        self._integrals[index] = min(max(energy, 0.0), sensor.capacity_j), at
        return self._integrals[index][0]


def _watts(value: float, unit: str) -> float | None:
    if unit not in ("W", "mW", "uW", "dBm"):
        return None
    watts = 1e-3 * 10 ** (min(value, 100) / 10) if unit == "dBm" else value * _SCALES[unit]
    if not 0 <= watts <= _MOST_POWER_W:
        raise BadPayload(f"{value:g} {unit} is no power that a sensor receives. Check the unit")
    return watts


def _stranger(route: Route, device: str) -> Verdict:
    """A gateway's topics carry other devices too; our own should not."""
    return Verdict("foreign" if route.source else "bad", reason=f'the testbed has no sensor "{device[:128]}"')


def _address(name: str) -> str:
    """Gateways write one MAC address or EUI in either case, with or without separators."""
    return re.sub("[:-]", "", name.lower()) if _ADDRESS.fullmatch(name.lower()) else name
