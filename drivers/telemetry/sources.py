"""Which topics carry readings, and where in their payloads."""

import re
from urllib.parse import unquote

from chargectl.config.schema import Testbed
from chargectl.config.telemetry import TelemetrySource
from chargectl.drivers.telemetry import rows, senml
from chargectl.drivers.telemetry.payload import (
    MAX_PAYLOAD_BYTES,
    BadPayload,
    Finder,
    NoReading,
    Sample,
    parse,
)

_ADDRESS = re.compile(r"[0-9a-f]{2}([:-]?[0-9a-f]{2}){5,7}")
_OWN_FIELDS = {"energy_mj": "mJ", "voltage_v": "V", "power_mw": "mW", "charged": "charge"}
_OWN_TIMES, _OWN_SEQUENCES = ("ts", "timestamp", "time"), ("seq", "sequence")
OWN_KEYS = (*_OWN_FIELDS, *_OWN_TIMES, *_OWN_SEQUENCES)  # all that a message on our own topic can say


def topic_root(testbed: Testbed) -> str:
    return f"chargectl/{testbed.name}"


def energy_topic(testbed: Testbed, sensor: str) -> str:
    """An id's marks that mean something in a topic are percent-encoded."""
    level = re.sub(r"[/+#]|%(?=[0-9A-Fa-f]{2})", lambda mark: f"%{ord(mark[0]):02X}", sensor)
    return f"{topic_root(testbed)}/sensors/{level}/energy"


class Route:
    """One topic pattern. With no source it is our own, `sensors/<id>/energy`."""

    def __init__(
        self, pattern: str, source: TelemetrySource | None, *, find: Finder, deep: bool = False
    ) -> None:
        """`deep` is for device names that span levels, which a filter can only catch at its end."""
        self.source, self.find = source, find
        self._packs = senml.Packs(source, find) if source and source.format == "senml" else None
        levels = pattern.split("/")
        deep = deep and levels[-1] == "{id}"
        filters = ["+" if "{id}" in level else level for level in levels]
        self.filter = "/".join([*filters[:-1], "#"] if deep else filters)
        wildcards = {"+": "[^/]*", "#": ".*"}
        text = "/".join(wildcards.get(level, re.escape(level)) for level in levels)
        self._pattern = re.compile(text.replace(r"\{id\}", "(.+)" if deep else "([^/]+)"), re.DOTALL)

    def match(self, topic: str) -> tuple[str | None] | None:
        """None if the topic is not this route's. Otherwise a 1-tuple of the device that it names, if any."""
        if not (match := self._pattern.fullmatch(topic)):
            return None
        if self.source is None:
            return (unquote(match[1]),)
        return (match[1] if match.groups() else self.source.sensor,)

    def samples(self, device: str | None, payload: bytes) -> list[Sample]:
        """Returns at least one sample, which says what is wrong if the payload is bad."""
        source = self.source
        named_in_payload = source and (source.id_field or source.list_field)
        if device is not None and self.find(device) is None and not named_in_payload:
            return [Sample(device)]
        try:
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise BadPayload(f"its {len(payload)} bytes are over the limit of {MAX_PAYLOAD_BYTES}")
            if source is None:
                return [_own_sample(device or "", parse(payload, keep_digits=True))]
            if self._packs:
                return self._packs.samples(parse(payload, keep_digits=True), device)
            return rows.samples(payload, source, device=device, find=self.find)
        except BadPayload as error:
            return [Sample(device or "", bad=str(error))]
        except NoReading as reason:
            return [Sample(device or "", absent=str(reason))]


def routes(testbed: Testbed) -> list[Route]:
    ids = {sensor.id: index for index, sensor in enumerate(testbed.sensors)}
    devices = {sensor.device_name: index for index, sensor in enumerate(testbed.sensors)}
    addresses = {_address(name): index for name, index in devices.items()}

    def by_device(name: str) -> int | None:
        return devices[name] if name in devices else addresses.get(_address(name))

    deep = any("/" in name for name in devices)
    own = Route(f"{topic_root(testbed)}/sensors/{{id}}/energy", None, find=ids.get)
    found = [] if testbed.mqtt.telemetry_only and testbed.telemetry else [own]
    for source in testbed.telemetry:
        find: Finder = {source.sensor: ids[source.sensor]}.get if source.sensor else by_device
        found.append(Route(source.topic, source, find=find, deep=deep))
    return found


def _address(name: str) -> str:
    """Normalises a MAC address or an EUI, which gateways write in either case, with or without separators."""
    return re.sub("[:-]", "", name.lower()) if _ADDRESS.fullmatch(name.lower()) else name


def _own_sample(device: str, document: object) -> Sample:
    """This topic is for readings alone, so a message with none of our keys is at fault."""
    if not isinstance(document, dict) or not _OWN_FIELDS.keys() & document.keys():
        example = '{"energy_mj": 1.25} or {"voltage_v": 1.1}'
        raise BadPayload(f"it should be like {example}; it has {rows.keys(document)}")
    time = next((document[key] for key in _OWN_TIMES if key in document), None)
    sequence = next((document[key] for key in _OWN_SEQUENCES if key in document), None)
    for key, unit in sorted(_OWN_FIELDS.items(), key=lambda field: str(document.get(field[0])) == "nan"):
        if (value := document.get(key)) is not None:
            return Sample(device, value, unit=unit, time=time, sequence=sequence)
    return Sample(device, absent="its value is null")
