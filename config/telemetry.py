"""The `[[telemetry]]` entries: their keys, presets and checks. docs/gateways.md explains each."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from chargectl.config.errors import Flaw, suggest
from chargectl.config.section import Id, Lowercase, Name, Positive, Section

ReadingUnit = Literal["J", "mJ", "uJ", "V", "mV", "percent", "W", "mW", "uW", "dBm", "charge"]
Factor = Annotated[float, Field(ge=-1e12, le=1e12)]

NEEDS_CONSUMPTION = (
    "received power says nothing of a store unless its consumption is known, so it would stay full for ever. "
    'Give the sensor a consumption_uw, or send its voltage or a packet for each "charge"'
)

# Each preset's staleness allows for two lost reports, at the interval that such devices usually have.
PRESETS: dict[str, dict[str, Any]] = {
    "things-stack": {
        "topic": "v3/+/devices/{id}/up",
        "field": "uplink_message.decoded_payload.",
        "time_field": "received_at",
        "stale_after_s": 3000.0,
    },
    "chirpstack": {
        "topic": "application/+/device/{id}/event/up",
        "field": "object.",
        "time_field": "time",
        "stale_after_s": 3000.0,
    },
    "zigbee2mqtt": {
        "topic": "zigbee2mqtt/{id}",
        "field": "voltage",
        "unit": "mV",
        "time_field": "last_seen",
        "require_time": True,
        "stale_after_s": 3000.0,
    },
    "tasmota": {"topic": "tele/{id}/SENSOR", "time_field": "Time", "stale_after_s": 1000.0},
    "esphome": {"topic": "+/sensor/{id}/state", "format": "number", "stale_after_s": 200.0},
    "senml": {"format": "senml"},
}


class TelemetrySource(Section):
    """A `[[telemetry]]` entry: where a gateway puts its readings."""

    preset: (
        Annotated[
            Literal["things-stack", "chirpstack", "zigbee2mqtt", "tasmota", "esphome", "senml"], Lowercase
        ]
        | None
    ) = None
    topic: str = ""
    sensor: Id | None = None
    format: Annotated[Literal["json", "number", "text", "senml"], Lowercase] = "json"
    delimiter: str = ""
    list_field: Name = ""
    where: dict[str, str | bool | float] | None = None
    field: Name = ""
    unit: ReadingUnit | None = None
    scale: Factor = 1.0
    offset: Factor = 0.0
    id_field: Name = ""
    time_field: Name = ""
    sequence_field: Name = ""
    require_time: bool = False
    stale_after_s: Positive | None = None

    @property
    def is_from_the_node(self) -> bool:
        """A radio node speaks for itself. Other gateways may measure a store from outside."""
        return self.preset in ("things-stack", "chirpstack", "zigbee2mqtt")

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


def with_preset(source: TelemetrySource) -> TelemetrySource:
    preset = PRESETS.get(source.preset or "", {})
    given = {key: getattr(source, key) for key in source.model_fields_set}
    values = preset | given
    prefix = preset.get("field", "")
    # The preset's prefix leads to the list, and `field` is a key in each of its rows.
    if prefix.endswith(".") and source.list_field:
        values |= {"list_field": _under(prefix, source.list_field), "field": source.field}
    elif prefix.endswith("."):  # The user's payload decoder chooses the key under the prefix.
        values["field"] = _under(prefix, source.field)
    elif given.get("field", prefix) != prefix:
        values["unit"] = given.get("unit")  # The preset's unit applies only to the preset's field.
    return source.model_copy(update=values)


def _under(prefix: str, path: str) -> str:
    return path if not path or path.startswith(prefix.split(".")[0] + ".") else prefix + path


def flaws(sources: list[TelemetrySource], sensor_ids: list[str]) -> Iterator[Flaw]:
    for number, source in enumerate(sources):
        for key, text in (*_naming_flaws(source, sensor_ids), *_value_flaws(source)):
            yield Flaw(("telemetry", number, key), text)


def _naming_flaws(source: TelemetrySource, sensor_ids: list[str]) -> Iterator[tuple[str, str]]:
    """Flaws in how an entry finds its messages, and tells which sensor each is from."""
    level = r"(\+|[^/+#\0]*)"
    in_payload = source.id_field or source.list_field or source.format == "senml"
    if not source.topic or not re.fullmatch(rf"({level}/)*({level}|#)", source.topic):
        yield "topic", 'should be an MQTT filter, such as "lab/{id}/state".'
    elif source.topic.count("{id}") > 1:
        yield "topic", "has {id} more than once. Write + for the others."
    elif "{id}" in source.topic and source.sensor:
        example = source.topic.replace("{id}", "my-device")
        yield "topic", f'has {{id}}, though `sensor` names the sensor. Give the whole topic: "{example}".'
    elif "{id}" not in source.topic and not source.sensor and not in_payload:
        yield (
            "topic",
            "does not say which sensor a message is from. Put {id} in it, or set id_field or sensor.",
        )
    if source.sensor and source.sensor not in sensor_ids:
        yield "sensor", f'there is no sensor "{source.sensor}". {suggest(source.sensor, sensor_ids)}'
    if source.sensor and source.id_field:
        yield "id_field", "is given beside `sensor`, and both say whose the reading is. Keep one of them."


def _value_flaws(source: TelemetrySource) -> Iterator[tuple[str, str]]:
    senml, charge = source.format == "senml", source.unit == "charge"
    if senml and not source.field and (charge or not source.unit):
        yield "field", "is missing. Name the record that holds the reading, or choose it by its `unit`."
    elif not source.field and not senml and not charge and source.format != "number":
        yield "field", "is missing. Name the key that holds the reading; ctl listen shows what arrives."
    if source.unit is None and (source.scaled or not senml):
        yield "unit", 'is missing, and a guess could be 1000 times out. Give one, such as "V", "mV" or "mJ".'
    if source.scale == 0:
        yield "scale", "is 0, so every reading would be the same. Give the worth of one count, in `unit`."
    if source.scaled and charge:
        yield "unit", '"charge" counts messages and reads no number. Remove scale and offset.'
    if source.delimiter and source.format != "text":
        yield "delimiter", 'is only for delimited text. Add format = "text".'
    if source.where and source.format in ("number", "senml"):
        yield "where", f'is only for JSON and text. Remove it, or format = "{source.format}".'
    if source.list_field and source.format != "json":
        yield "list_field", f'is only for JSON. Remove it, or format = "{source.format}".'
