"""Home Assistant's MQTT discovery: the testbed as one device, and each sensor as another."""

import json
import re
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from chargectl.config.schema import Testbed
from chargectl.controller.report.status import Status, Switch, fresh_level
from chargectl.drivers.telemetry.sources import topic_root

Entities = dict[str, dict[str, Any]]

_UNKNOWN = "None"  # Home Assistant shows this as unknown, which a stale reading must become
_LONGEST_STATE = 255  # Home Assistant refuses a state of more characters
_STATES = {"on": "ON", "off": "OFF", "unknown": _UNKNOWN}


class HomeAssistant:
    def __init__(self, testbed: Testbed, publish: Callable[[str, str, bool], None]) -> None:
        """`publish` takes the topic, the text, and whether to retain it."""
        self._testbed, self._publish, self._root = testbed, publish, topic_root(testbed)
        self._prefix = f"{testbed.mqtt.discovery_prefix}/device/"
        self.configs = f"{self._prefix}+/config"
        self._devices = self._describe()
        self._gone: dict[str, Entities] = {}  # by device, the entities that only earlier runs announced
        self._shown: dict[str, str] = {}
        self._lock = threading.Lock()  # so that an old state is never sent after a newer one

    def is_config(self, topic: str) -> bool:
        return topic.startswith(self._prefix) and topic.endswith("/config")

    def note_config(self, topic: str, payload: bytes) -> None:
        """Note which entities of a retained config are gone. An earlier run on any host may have sent it."""
        # Anybody may have sent this payload, so it can have any shape.
        with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
            old = json.loads(payload)
            if old["origin"]["name"] == "chargectl" and old["availability_topic"] == f"{self._root}/status":
                kept = self._devices[topic]["components"] if topic in self._devices else {}
                parts = old["components"].items()
                if gone := {key: {"platform": part["platform"]} for key, part in parts if key not in kept}:
                    self._gone[topic] = gone

    def introduce(self) -> None:
        """Publish every device's config and state, and remove the entities that are gone.

        Home Assistant removes an entity whose config has only its platform, and a device whose config is
        empty.
        """
        gone, self._gone = self._gone, {}
        for topic, parts in gone.items():
            if device := self._devices.get(topic):
                self._publish(topic, json.dumps(device | {"components": device["components"] | parts}), True)
            else:
                self._publish(topic, "", True)
        for topic, device in self._devices.items():
            self._publish(topic, json.dumps(device), True)
        self._show({}, everything=True)

    def show_switch(self, switch: Switch) -> None:
        states = dict.fromkeys(self._testbed.charger_ids, "off")
        states |= dict.fromkeys(switch["on"], "on") | dict.fromkeys(switch["unknown"], "unknown")
        texts = {self._topic("charger", charger): _STATES[state] for charger, state in states.items()}
        self._show(texts | self._mode(switch), everything=False)

    def show_period(self, status: Status) -> None:
        """Everything is sent again, since states are not retained."""
        texts = {self._topic("charger", c["id"]): _STATES[c["confirmed"]] for c in status["chargers"]}
        for sensor in status["sensors"]:
            level = _UNKNOWN if (share := fresh_level(sensor)) is None else f"{100 * share:.1f}"
            texts[self._topic("sensor", sensor["id"])] = level
            upkeep = {"consumption_uw": sensor["consumption_uw"], "down_in_s": sensor["down_in_s"]}
            texts[self._topic("upkeep", sensor["id"])] = json.dumps(
                upkeep | {"down": "ON" if sensor["down"] else "OFF"}
            )
        for charger in status["chargers"]:
            texts[self._topic("switchings", charger["id"])] = str(charger["switchings"])
        inhibits = [each["by"] for each in status["inhibits"]]
        texts[f"{self._root}/ha/inhibited"] = json.dumps(
            {"state": "ON" if inhibits else "OFF", "by": inhibits[:20]}
        )
        self._show(texts | self._mode(status), everything=True)

    def _mode(self, news: Status | Switch) -> dict[str, str]:
        reason = news["reason"][:_LONGEST_STATE]
        return {f"{self._root}/ha/mode": json.dumps({"mode": news["mode"], "reason": reason})}

    def _show(self, texts: dict[str, str], *, everything: bool) -> None:
        with self._lock:
            changed = {topic: text for topic, text in texts.items() if self._shown.get(topic) != text}
            self._shown |= changed
            for topic, text in (self._shown if everything else changed).items():
                self._publish(topic, text, False)

    def _topic(self, kind: str, name: str) -> str:
        return f"{self._root}/ha/{kind}/{_slug(name)}"

    def _describe(self) -> dict[str, dict[str, Any]]:
        """Each device's config, by its topic."""
        testbed, devices = self._testbed, {}
        main = f"chargectl_{_slug(testbed.name)}"
        origin = {"name": "chargectl", "sw_version": version("chargectl")}

        def add(key: str, name: str, parts: Entities) -> None:
            devices[f"{self._prefix}{key}/config"] = {
                "device": {"identifiers": [key], "name": name}
                | ({} if key == main else {"via_device": main}),
                "origin": origin,
                "availability_topic": f"{self._root}/status",
                "components": {part: keys | {"unique_id": f"{key}_{part}"} for part, keys in parts.items()},
            }

        add(main, f"{testbed.name} chargers", self._main_components())
        for sensor in testbed.sensor_ids:
            level = {
                "platform": "sensor",
                "name": "Stored energy",
                "device_class": "battery",
                "unit_of_measurement": "%",
                "state_class": "measurement",
                "state_topic": self._topic("sensor", sensor),
            }
            add(f"{main}_sensor_{_slug(sensor)}", sensor, {"level": level} | self._upkeep_components(sensor))
        return devices

    def _upkeep_components(self, sensor: str) -> Entities:
        parts: Entities = {
            "consumption_uw": {
                "platform": "sensor",
                "name": "Consumption",
                "unit_of_measurement": "µW",
                "state_class": "measurement",
            },
            "down_in_s": {
                "platform": "sensor",
                "name": "Time until down",
                "device_class": "duration",
                "unit_of_measurement": "s",
            },
            "down": {"platform": "binary_sensor", "name": "Down", "device_class": "problem"},
        }
        topic = self._topic("upkeep", sensor)
        return {
            key: part | {"state_topic": topic, "value_template": f"{{{{ value_json.{key} }}}}"}
            for key, part in parts.items()
        }

    def _main_components(self) -> Entities:
        root = self._root
        parts: Entities = {
            "stop": {"platform": "button", "name": "Stop", "command_topic": f"{root}/stop", "qos": 1}
        }
        if self._testbed.mqtt.allow_commands:
            parts["resume"] = {"platform": "button", "name": "Resume", "command_topic": f"{root}/resume"}
        for key, name, topic in (
            ("mode", "Mode", "ha/mode"),
            ("reason", "Reason", "ha/mode"),
            ("full", "Sensors with enough", "period"),
            ("eta_s", "Time to full", "period"),
            ("down", "Sensors down", "period"),
            ("radiated_j", "Energy radiated", "period"),
        ):
            parts[key] = {
                "platform": "sensor",
                "name": name,
                "state_topic": f"{root}/{topic}",
                "value_template": f"{{{{ value_json.{key} }}}}",
            }
        parts["problem"] = {
            "platform": "binary_sensor",
            "name": "Problem",
            "device_class": "problem",
            "state_topic": f"{root}/faults",
            "value_template": "{{ 'ON' if value_json['count'] else 'OFF' }}",
            "json_attributes_topic": f"{root}/faults",
            "json_attributes_template": "{{ {'faults': value_json.lines} | tojson }}",
        }
        parts["inhibited"] = {
            "platform": "binary_sensor",
            "name": "Inhibited",
            "state_topic": f"{root}/ha/inhibited",
            "value_template": "{{ value_json.state }}",
            "json_attributes_topic": f"{root}/ha/inhibited",
        }
        parts["eta_s"] |= {"device_class": "duration", "unit_of_measurement": "s"}
        parts["radiated_j"] |= {"unit_of_measurement": "J", "state_class": "total_increasing"}
        for charger in self._testbed.charger_ids:
            parts[f"switchings_{_slug(charger)}"] = {
                "platform": "sensor",
                "name": f"{charger} switchings",
                "state_class": "total_increasing",
                "entity_category": "diagnostic",
                "state_topic": self._topic("switchings", charger),
            }
            parts[f"charger_{_slug(charger)}"] = {
                "platform": "binary_sensor",
                "name": charger,
                "device_class": "power",
                "state_topic": self._topic("charger", charger),
            }
        return parts


def _slug(name: str) -> str:
    """The name in letters, digits and dashes. A checksum keeps it distinct if anything was replaced."""
    plain = re.sub(r"[^A-Za-z0-9-]", "-", name)
    return plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}"
