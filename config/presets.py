"""Ready settings for common hardware, and how entries inherit them."""

from typing import Any, TypeVar

from chargectl.config.schema import Charger, Sensor, Testbed
from chargectl.config.section import Section
from chargectl.config.telemetry import with_preset

PRESETS: dict[str, dict[str, Any]] = {
    "tx91501": {"eirp_w": 3.0, "beam_deg": 60.0},
    "p2110b": {"curve": "p2110b", "full_v": 1.25, "low_v": 1.02},
}

# Percent against dBm at 915 MHz and 1.2 V, from the graph in Powercast's P2110B manual (2024).
P2110B_EFFICIENCY = {
    -14: 0, -13: 2, -12: 8, -11: 21, -10: 35, -9: 44, -8: 50, -7: 53, -6: 55, -5: 55,
    -4: 54, -3: 52, -2: 53, -1: 57, 0: 59, 2: 62, 4: 62, 6: 59, 8: 54, 10: 48,
}  # fmt: skip

Entry = TypeVar("Entry", Charger, Sensor)


def inherit(testbed: Testbed) -> Testbed:
    """Fill in each entry from its preset, then from the file's defaults and their preset."""
    return testbed.model_copy(
        update={
            "chargers": [_inherited(charger, testbed.transmitter) for charger in testbed.chargers],
            "sensors": [_inherited(sensor, testbed.harvester) for sensor in testbed.sensors],
            "telemetry": [with_preset(source) for source in testbed.telemetry],
        }
    )


def _layers(section: Section) -> list[dict[str, Any]]:
    given = {key: getattr(section, key) for key in section.model_fields_set}
    return [PRESETS.get(given.get("preset", ""), {}), given]


def _inherited(entry: Entry, defaults: Section) -> Entry:
    values: dict[str, Any] = {}
    for preset, given in (_layers(defaults), _layers(entry)):
        if "capacitance_f" in given and "full_v" in preset | given:
            values.pop("capacity_mj", None)
        values |= preset
        if "efficiency" in given or "threshold_uw" in given:
            values.pop("curve", None)
        values |= given
    return entry.model_copy(update=values)
