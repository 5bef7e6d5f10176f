"""Noticing a voltage whose steps are so coarse that a full store does not read as full.

A steady value proves nothing, so the evidence is the digits: 1.000 and 1.1 are steady, and 1 may be rounded.
"""

import math

from chargectl.config.schema import Sensor
from chargectl.config.telemetry import TelemetrySource
from chargectl.drivers.telemetry.conversion import Measurement

# Many senders drop trailing zeros, so one round value may be chance. Three in a row, or three different
# ones, come from a finer sensor about once in a thousand times.
_ENOUGH = 3
_FINEST_PLACE = -9  # This is also assumed for a number with an exponent, whose digits say nothing.
_COARSEST_PLACE = 3  # whole volts, written in millivolts
_ROUNDING = 1e-9  # volts, so that 1.2 + 0.05 counts as 1.25


class Resolution:
    """Tracks the step size of one sensor's voltages from one `[[telemetry]]` entry."""

    def __init__(self, sensor: Sensor, source: TelemetrySource | None, full_margin: float) -> None:
        self._full_v = math.sqrt(sensor.capacity_j / sensor.energy_at(1.0))
        self._counts_as_full_v = self._full_v * math.sqrt(1 - full_margin)
        # Tasmota never drops a trailing zero.
        self._tasmota = source is not None and source.preset == "tasmota"
        self._place = _COARSEST_PLACE  # the finest power of ten that any reading has shown
        self._values: set[float] = set()
        self._last_v = math.nan
        self._unchanged = 0  # readings in a row at that voltage

    def objection(self, measured: Measurement) -> str | None:
        """Takes note of a reading. Says why it is no use, if a full store would read the same."""
        volts, first = measured.value * measured.size, not self._values
        self._place = min(self._place, _last_place(measured.digits))
        self._unchanged = self._unchanged + 1 if volts == self._last_v else 1
        self._last_v = volts
        if len(self._values) < _ENOUGH:
            self._values.add(volts)
        if len(self._values) < _ENOUGH and self._place < 0:
            return None
        place = self._place if len(self._values) == _ENOUGH else 0
        step_v = 10.0**place * abs(measured.scale) * measured.size
        may_be_full = volts < self._counts_as_full_v and volts + step_v / 2 >= self._full_v - _ROUNDING
        settled = self._unchanged >= _ENOUGH or (self._tasmota and (first or self._unchanged > 1))
        if not (may_be_full and settled):
            return None
        cure = (
            "Give Tasmota the command VoltRes 3"
            if self._tasmota
            else "Have it send more digits (Tasmota: VoltRes 3)"
        )
        return (
            f"its voltage comes in steps of {step_v:g} V, too coarse to reach full_v: "
            f"a full store of {self._full_v:.3g} V reads {volts:g} V too. {cure}"
        )


def _last_place(digits: str) -> int:
    """The power of ten of the last digit that tells anything: -2 for 1.20, and 2 for 1200."""
    if "e" in digits.lower():
        return _FINEST_PLACE
    whole, _, fraction = digits.partition(".")
    if fraction:
        return max(-len(fraction), _FINEST_PLACE)
    return len(whole) - len(whole.rstrip("0")) if float(whole) else _COARSEST_PLACE
