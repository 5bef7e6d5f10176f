"""Ready settings for common hardware and gateways, and how entries inherit them."""

from typing import Any, TypeVar

from chargectl.config.schema import Charger, Sensor, Source, Testbed
from chargectl.config.section import Section

PRESETS: dict[str, dict[str, Any]] = {
    "tx91501": {"eirp_w": 3.0, "beam_deg": 60.0},
    "p2110b": {"curve": "p2110b", "full_v": 1.25, "low_v": 1.02},
    "things-stack": {
        "topic": "v3/+/devices/{id}/up",
        "field": "uplink_message.decoded_payload.",
        "time_field": "received_at",
    },
    "chirpstack": {"topic": "application/+/device/{id}/event/up", "field": "object.", "time_field": "time"},
    "zigbee2mqtt": {
        "topic": "zigbee2mqtt/{id}",
        "field": "voltage",
        "unit": "mV",
        "time_field": "last_seen",
        "require_time": True,
    },
    "tasmota": {"topic": "tele/{id}/SENSOR", "time_field": "Time"},
    "esphome": {"topic": "+/sensor/{id}/state", "format": "number"},
    "senml": {"format": "senml"},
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
            "telemetry": [_source(source) for source in testbed.telemetry],
        }
    )


def _layers(section: Section) -> list[dict[str, Any]]:
    given = {key: getattr(section, key) for key in section.model_fields_set}
    return [PRESETS.get(given.get("preset", ""), {}), given]


def _inherited(entry: Entry, defaults: Section) -> Entry:
    values: dict[str, Any] = {}
    for layer in _layers(defaults) + _layers(entry):
        if "efficiency" in layer or "threshold_uw" in layer:
            values.pop("curve", None)
        if "full_v" in layer and "capacitance_f" in layer:
            values.pop("capacity_mj", None)
        values |= layer
    return entry.model_copy(update=values)


def _source(source: Source) -> Source:
    preset, given = _layers(source)
    values = preset | given
    prefix = preset.get("field", "")
    if prefix.endswith("."):  # the user's own codec names the key under it
        field = given.get("field", "")
        values["field"] = (
            field if not field or field.startswith(prefix.split(".")[0] + ".") else prefix + field
        )
    elif given.get("field", prefix) != prefix:
        values["unit"] = given.get("unit")  # the preset's unit is that of its own field
    return source.model_copy(update=values)
