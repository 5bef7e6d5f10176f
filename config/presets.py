"""Ready settings for common hardware, and how entries inherit them."""

from typing import Any, TypeVar

from chargectl.config.schema import Charger, Sensor, Testbed
from chargectl.config.section import Section
from chargectl.config.telemetry import with_preset

PRESETS: dict[str, dict[str, Any]] = {
    "tx91501": {"eirp_w": 3.0, "beam_deg": 60.0},
    "p2110b": {"curve": "p2110b", "full_v": 1.25, "low_v": 1.02},
}


EntryT = TypeVar("EntryT", Charger, Sensor)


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


def _inherited(entry: EntryT, defaults: Section) -> EntryT:
    values: dict[str, Any] = {}
    for preset, given in (_layers(defaults), _layers(entry)):
        if "capacitance_f" in given and "full_v" in preset | given:
            values.pop("capacity_mj", None)
        values |= preset
        if "efficiency" in given or "threshold_uw" in given:
            values.pop("curve", None)
        values |= given
    return entry.model_copy(update=values)
