"""The `[[telemetry]]` entries: their keys, presets and checks. docs/gateways.md explains each."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

from chargectl.config.errors import Flaw
from chargectl.config.section import Lowercase, Section

if TYPE_CHECKING:
    from chargectl.config.schema import Testbed  # which needs this module

Unit = Literal["J", "mJ", "uJ", "V", "mV", "percent", "W", "mW", "uW", "dBm"]

PRESETS: dict[str, dict[str, Any]] = {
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


class Source(Section):
    """A `[[telemetry]]` entry: where a gateway puts its readings."""

    preset: (
        Annotated[
            Literal["things-stack", "chirpstack", "zigbee2mqtt", "tasmota", "esphome", "senml"], Lowercase
        ]
        | None
    ) = None
    topic: str = ""
    format: Annotated[Literal["json", "number", "senml"], Lowercase] = "json"
    field: str = ""
    unit: Unit | None = None
    id_field: str = ""
    time_field: str = ""
    sequence_field: str = ""
    require_time: bool = False


def with_preset(source: Source) -> Source:
    preset = PRESETS.get(source.preset or "", {})
    given = {key: getattr(source, key) for key in source.model_fields_set}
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


def flaws(testbed: "Testbed") -> Iterator[Flaw]:
    for number, source in enumerate(testbed.telemetry):
        for key, text in _source_flaws(source):
            yield Flaw(("telemetry", number, key), text)


def _source_flaws(source: Source) -> Iterator[tuple[str, str]]:
    level = r"(\+|[^/+#\0]*)"
    if not source.topic or not re.fullmatch(rf"({level}/)*({level}|#)", source.topic):
        yield "topic", 'should be an MQTT filter, such as "lab/{id}/state".'
    elif source.topic.count("{id}") > 1:
        yield "topic", "has {id} more than once. Write + for the others."
    elif "{id}" not in source.topic and not source.id_field and source.format != "senml":
        yield "topic", "does not say which sensor a message is from. Put {id} in it, or set id_field."
    if not source.field and source.format != "number":
        yield "field", "is missing. Name the key that holds the reading; ctl listen shows what arrives."
    if source.unit is None and source.format != "senml":
        yield "unit", 'is missing, and a guess could be 1000 times out. Give one, such as "V", "mV" or "mJ".'
