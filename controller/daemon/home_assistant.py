"""Home Assistant's MQTT discovery: the testbed as one device, and each sensor as another."""

import json
import re
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from chargectl.config.schema import Testbed
from chargectl.controller.report.status import Status, fresh_level
from chargectl.drivers.telemetry.sources import topic_root


def _slug(name: str) -> str:
    """Letters, digits and dashes only, and still distinct."""
    plain = re.sub(r"[^A-Za-z0-9-]", "-", name)
    return plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}"


def _state_topic(testbed: Testbed, kind: str, name: str) -> str:
    return f"{topic_root(testbed)}/ha/{kind}/{_slug(name)}"


def discovery(testbed: Testbed) -> Iterator[tuple[str, str]]:
    root, main = topic_root(testbed), f"chargectl_{_slug(testbed.name)}"
    origin = {"name": "chargectl", "sw_version": version("chargectl")}

    def device(key: str, name: str, components: dict[str, dict[str, Any]]) -> tuple[str, str]:
        message = {
            "device": {"identifiers": [key], "name": name} | ({} if key == main else {"via_device": main}),
            "origin": origin,
            "availability_topic": f"{root}/status",
            "components": {part: keys | {"unique_id": f"{key}_{part}"} for part, keys in components.items()},
        }
        return f"{testbed.mqtt.discovery_prefix}/device/{key}/config", json.dumps(message)

    components: dict[str, dict[str, Any]] = {
        command: {"platform": "button", "name": command.title(), "command_topic": f"{root}/{command}"}
        for command in ("stop", "resume")[: 1 + testbed.mqtt.allow_commands]
    }
    for key, name in (
        ("mode", "Mode"),
        ("reason", "Reason"),
        ("full", "Sensors full"),
        ("eta_s", "Time to full"),
    ):
        template = f"{{{{ value_json.{key} }}}}"
        components[key] = {
            "platform": "sensor",
            "name": name,
            "state_topic": f"{root}/period",
            "value_template": template,
        }
    components["eta_s"] |= {"device_class": "duration", "unit_of_measurement": "s"}
    for charger in testbed.charger_ids:
        topic = _state_topic(testbed, "charger", charger)
        components[f"charger_{_slug(charger)}"] = {
            "platform": "binary_sensor",
            "name": charger,
            "device_class": "power",
            "state_topic": topic,
        }
    yield device(main, f"{testbed.name} chargers", components)
    for sensor in testbed.sensor_ids:
        level = {
            "platform": "sensor",
            "name": "Stored energy",
            "device_class": "battery",
            "unit_of_measurement": "%",
        }
        level |= {"state_class": "measurement", "state_topic": _state_topic(testbed, "sensor", sensor)}
        yield device(f"{main}_sensor_{_slug(sensor)}", sensor, {"level": level})


def states(testbed: Testbed, status: Status) -> Iterator[tuple[str, str]]:
    """`None` is Home Assistant's word for unknown, which a stale reading must become."""
    for charger in status["chargers"]:
        state = {"on": "ON", "off": "OFF"}.get(charger["confirmed"], "None")
        yield _state_topic(testbed, "charger", charger["id"]), state
    for sensor in status["sensors"]:
        level = "None" if (share := fresh_level(sensor)) is None else f"{100 * share:.1f}"
        yield _state_topic(testbed, "sensor", sensor["id"]), level
