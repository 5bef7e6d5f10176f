"""Which topics carry readings, and where in their payloads."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

from chargectl.config.schema import Testbed
from chargectl.config.telemetry import Source
from chargectl.drivers.telemetry import senml
from chargectl.drivers.telemetry.payload import MAX_PAYLOAD_BYTES, BadPayload, Sample, lookup, parse

_OWN_FIELDS = {"energy_mj": "mJ", "voltage_v": "V", "power_mw": "mW"}
_OWN_TIMES, _OWN_SEQUENCES = ("ts", "timestamp", "time"), ("seq", "sequence")


def topic_root(testbed: Testbed) -> str:
    return f"chargectl/{testbed.name}"


def energy_topic(testbed: Testbed, sensor: str) -> str:
    """An id's marks that mean something in a topic are percent-encoded."""
    level = re.sub(r"[/+#]|%(?=[0-9A-Fa-f]{2})", lambda mark: f"%{ord(mark[0]):02X}", sensor)
    return f"{topic_root(testbed)}/sensors/{level}/energy"


class Route:
    """One topic pattern. With no source it is our own, `sensors/<id>/energy`."""

    def __init__(self, pattern: str, source: Source | None, deep: bool) -> None:
        """`deep` is for device names that span levels, which a filter can only catch at its end."""
        self.source = source
        levels = pattern.split("/")
        deep = deep and levels[-1] == "{id}"
        filters = ["+" if "{id}" in level else level for level in levels]
        self.filter = "/".join([*filters[:-1], "#"] if deep else filters)
        wildcards = {"+": "[^/]*", "#": ".*"}
        text = "/".join(wildcards.get(level, re.escape(level)) for level in levels)
        self._pattern = re.compile(text.replace(r"\{id\}", "(.+)" if deep else "([^/]+)"), re.DOTALL)

    def match(self, topic: str) -> tuple[str | None] | None:
        """The device that the topic names, if it is one of this route's topics."""
        if not (match := self._pattern.fullmatch(topic)):
            return None
        device = match[1] if match.groups() else None
        return (unquote(device) if device and self.source is None else device,)

    def samples(self, device: str | None, payload: bytes) -> list[Sample]:
        """Empty for a message that is about something else."""
        source = self.source
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise BadPayload(f"its {len(payload)} bytes are over the limit of {MAX_PAYLOAD_BYTES}")
        if source and source.format == "number":
            return [Sample(device or "", payload.decode(errors="replace").rstrip("\0"), source.unit or "")]
        document = parse(payload)
        if source is None:
            return [_own_sample(device or "", document)]
        if source.format == "senml":
            return senml.samples(document, source, device)
        if lookup(document, "simulated") is True:
            raise BadPayload("it is a test uplink")
        if (value := lookup(document, source.field)) is None:
            raise BadPayload(f'it has no value at "{source.field}"; it has {_keys(document)}')
        named = lookup(document, source.id_field)
        time, sequence = lookup(document, source.time_field), lookup(document, source.sequence_field)
        return [
            Sample(device or "" if named is None else str(named), value, source.unit or "", time, sequence)
        ]


def routes(testbed: Testbed) -> list[Route]:
    deep = any("/" in sensor.device_name for sensor in testbed.sensors)
    own = Route(f"{topic_root(testbed)}/sensors/{{id}}/energy", None, False)
    return [own, *(Route(source.topic, source, deep) for source in testbed.telemetry)]


def _own_sample(device: str, document: object) -> Sample:
    if isinstance(document, dict):
        time = next((document[key] for key in _OWN_TIMES if key in document), None)
        sequence = next((document[key] for key in _OWN_SEQUENCES if key in document), None)
        for key, unit in _OWN_FIELDS.items():
            if key in document:
                return Sample(device, document[key], unit, time, sequence)
    raise BadPayload(
        f'it should be like {{"energy_mj": 1.25}} or {{"voltage_v": 1.1}}; it has {_keys(document)}'
    )


def _keys(document: object) -> str:
    def paths(node: object, prefix: str) -> Iterator[str]:
        for key, value in node.items() if isinstance(node, dict) else ():
            yield from paths(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]

    return ", ".join(paths(document, ""))[:300] or "no keys"
