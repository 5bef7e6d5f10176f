"""From a value as it was written to a number in a known unit, and from that to joules or watts."""

import math
import re
from dataclasses import dataclass

from chargectl.config.schema import Sensor
from chargectl.config.telemetry import TelemetrySource
from chargectl.config.units import ENERGY, POWER, VOLTAGE, column_key
from chargectl.drivers.telemetry.payload import NUMBER, BadPayload, Sample, number
from chargectl.model.numbers import figure

VOLTS = {name: VOLTAGE[name.lower()].size for name in ("V", "mV")}
_JOULES = {name: ENERGY[name.lower()].size for name in ("J", "mJ", "uJ")}
POWERS = ("W", "mW", "uW", "dBm")
_QUANTITIES = (VOLTS, _JOULES, POWERS, ("percent",))

# These units may follow a number. Case is ignored, since nobody here means megavolts.
_SUFFIXES = {unit.lower(): unit for units in _QUANTITIES for unit in units}
_SUFFIXES |= {"volt": "V", "volts": "V", "vdc": "V"}
_SUFFIXED = re.compile(rf"(?P<digits>{NUMBER.pattern}) *(?P<suffix>\S+)", re.ASCII)
# A reading outside these multiples of the capacity has the wrong unit, or comes from a broken sensor.
_PLAUSIBLE = (-0.1, 10.0)
_MOST_POWER_W = 10.0  # more than any one charger sends
_VOLTS_BELOW = 20.0  # A fractional "mV" below this is really volts: no store runs on so few millivolts.


@dataclass(frozen=True)
class Measurement:
    value: float
    unit: str
    digits: str  # the raw number, as it was written
    scale: float = 1.0  # how much `value` changes for each 1 of the raw number


def same_quantity(unit: str | None, other: str | None) -> bool:
    return any(unit in units and other in units for units in _QUANTITIES)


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
    if (match := _SUFFIXED.fullmatch(text)) and (unit := _SUFFIXES.get(column_key(match["suffix"]))):
        return match["digits"], unit
    return text, ""


def joules(measured: Measurement, sensor: Sensor) -> float:
    value, unit = measured.value, measured.unit
    if unit in VOLTS:
        if not sensor.capacitance_f:
            raise BadPayload("it is a voltage, and the sensor has no capacitance_f. Add that")
        energy = math.copysign(sensor.energy_at(value * VOLTS[unit]), value)
    else:
        energy = value * (sensor.capacity_j / 100 if unit == "percent" else _JOULES[unit])
    share = energy / sensor.capacity_j
    if not _PLAUSIBLE[0] <= share <= _PLAUSIBLE[1]:
        raise BadPayload(
            f"{figure(value, 6)} {unit} would be {figure(share)} times the sensor's capacity. "
            "Check the unit; a raw count needs `scale`"
        )
    if unit == "mV" and 0 < value < _VOLTS_BELOW and not float(measured.digits).is_integer():
        raise BadPayload(f"{value:g} mV looks like a figure in volts. Check the unit")
    return max(energy, 0.0)


def watts(measured: Measurement) -> float:
    value, unit = measured.value, measured.unit
    power = POWER[unit.lower()].convert(value, to=POWER["w"])
    if not 0 <= power <= _MOST_POWER_W:
        raise BadPayload(f"{figure(value, 6)} {unit} is no power that a sensor receives. Check the unit")
    return power
