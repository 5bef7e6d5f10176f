"""From a value as it was written to a number in a known unit, and from that to joules or watts."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

from chargectl.config.schema import Sensor
from chargectl.config.telemetry import TelemetrySource
from chargectl.config.units import ENERGY, POWER, SHARE, VOLTAGE, Units, squashed
from chargectl.drivers.telemetry.payload import NUMBER, BadPayload, Sample, number
from chargectl.model.numbers import figure

_FAMILIES = (VOLTAGE, ENERGY, POWER, {"percent": SHARE["percent"]})
_UNITS = {spelling: unit for family in _FAMILIES for spelling, unit in family.items()}
_SUFFIXED = re.compile(rf"(?P<digits>(?>{NUMBER.pattern})) *(?P<suffix>\S+)", re.ASCII)
# A reading outside these multiples of the capacity has the wrong unit, or comes from a broken sensor. A
# capacitor with no clamp can truly reach ten times its voltage, and must then be seen to.
_LEAST, _MOST, _MOST_UNCLAMPED = -0.1, 10.0, 100.0
_MOST_POWER_W = 10.0  # more than any one charger sends
NEARLY_NOTHING = 0.001  # No node can speak on this share of its store.
_VOLTS_BELOW = 20.0  # No store runs on so few millivolts.


class WildValue(BadPayload):
    """A value that no store could hold. One such may be a glitch."""


@dataclass(frozen=True)
class Measurement:
    value: float
    unit: str
    digits: str  # the raw number, as it was written
    scale: float = 1.0  # how much `value` changes for each 1 of the raw number

    def is_in(self, family: Units) -> bool:
        return _spelling(self.unit) in family

    @property
    def size(self) -> float:
        """Its unit, in volts, in joules, or as a share."""
        return _UNITS[_spelling(self.unit)].size


_spelling = lru_cache(maxsize=256)(squashed)


def same_quantity(unit: str | None, other: str | None) -> bool:
    return any({_spelling(unit or ""), _spelling(other or "")} <= family.keys() for family in _FAMILIES)


def measure(sample: Sample, source: TelemetrySource | None) -> Measurement:
    """A unit that the message states is believed, unless `scale` or `offset` says how to reach `unit`."""
    digits, suffix = _split(sample.value)
    raw = number(digits)
    if source and source.scaled and source.unit:
        return Measurement(raw * source.scale + source.offset, source.unit, digits, source.scale)
    unit = sample.unit or (source and source.unit) or ""
    if suffix and not same_quantity(suffix, unit):
        raise BadPayload(f"its value is in {suffix}, where {unit} is expected. Check the field and the unit")
    return Measurement(raw * sample.factor + sample.shift, suffix or unit, digits, sample.factor)


def _split(value: object) -> tuple[str, str]:
    """The number and the unit of a value such as "2.91 V"."""
    text = str(value).strip()
    if (match := _SUFFIXED.fullmatch(text)) and (unit := _UNITS.get(squashed(match["suffix"]))):
        return match["digits"], unit.name
    return text, ""


def joules(measured: Measurement, sensor: Sensor, source: TelemetrySource | None) -> float:
    value, unit = measured.value, measured.unit
    if measured.is_in(VOLTAGE):
        if not sensor.capacitance_f:
            raise BadPayload("it is a voltage, and the sensor has no capacitance_f. Add that")
        energy = math.copysign(sensor.energy_at(value * measured.size), value)
    else:
        energy = value * measured.size * (1 if measured.is_in(ENERGY) else sensor.capacity_j)
    share = energy / sensor.capacity_j
    is_capacitor = sensor.capacitance_f and not measured.is_in(SHARE)
    if not _LEAST <= share <= (_MOST_UNCLAMPED if is_capacitor else _MOST):
        raise WildValue(
            f"{figure(value, 6)} {unit} would be {figure(share)} times the sensor's capacity. "
            "Check the unit; a raw count needs `scale`"
        )
    if measured.is_in(VOLTAGE) and energy < NEARLY_NOTHING * sensor.capacity_j:
        # Only a meter can speak of an empty store, and it gives whole millivolts or volts.
        looks_like_volts = unit == "mV" and 0 < value < _VOLTS_BELOW
        is_whole = float(measured.digits).is_integer()
        if (source and source.is_from_the_node) or (looks_like_volts and (sensor.floor_j or not is_whole)):
            raise WildValue(
                f"its node could not have spoken at {figure(value, 6)} {unit}. Check the unit, which may be "
                "volts; a node should send null for a missing value"
            )
    return max(energy, 0.0)


def watts(measured: Measurement) -> float:
    value, unit = measured.value, measured.unit
    power = POWER[_spelling(unit)].convert(value, to=POWER["w"])
    if not 0 <= power <= _MOST_POWER_W:
        raise WildValue(f"{figure(value, 6)} {unit} is no power that a sensor receives. Check the unit")
    return power
