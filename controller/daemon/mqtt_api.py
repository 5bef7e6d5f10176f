"""Everything that the daemon says and hears over MQTT, beyond the readings themselves."""

import json
import logging
from collections.abc import Callable
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.daemon.home_assistant import discovery, states
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.status import BrokerStatus, Faults, Status, Summary
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.payload import BadPayload, parse
from chargectl.drivers.telemetry.sources import topic_root

log = logging.getLogger(__name__)

_PERIOD_KEYS = (
    "period",
    "time",
    "on",
    "confirmed",
    "mode",
    "reason",
    "by",
    "full",
    "asking",
    "eta_s",
    "late_s",
    "dry_run",
)
_COMMANDS = ("stop", "resume", "hold")
_MOST_PENDING = 16


class MqttApi:
    def __init__(self, testbed: Testbed, intake: Intake, used: bool) -> None:
        """With `used` false there is no broker, and simulated sensors stand in for one."""
        self._testbed, self._intake, self._used = testbed, intake, used
        self._root, self._birth = topic_root(testbed), f"{testbed.mqtt.discovery_prefix}/status"
        self.obey: Callable[[dict[str, Any]], object] = lambda request: None
        self._speaks = False
        self._pending: list[tuple[str, bytes]] = []
        self._worker = Worker("commands")
        self._connection = self._new_connection()  # now, so that a bad password file is found at once

    @property
    def connected(self) -> bool:
        return not self._used or self._connection.connected.is_set()

    def faults(self) -> Faults:
        return {("broker", ""): fault} if (fault := self._connection.fault) else {}

    def described(self) -> BrokerStatus:
        return {"address": self._connection.address if self._used else None, "connected": self.connected}

    def connect(self, speaks: bool) -> None:
        """A standby only listens: its will must not mark the testbed offline."""
        old, self._speaks = self._connection, speaks
        self._connection = self._new_connection()
        self._worker.submit(lambda: old.close(farewell=False))
        if self._used:
            self._connection.start()

    def announce(self, summary: Summary) -> None:
        if self._speaks:
            self._connection.publish(
                f"{self._root}/period",
                json.dumps({key: value for key, value in summary.items() if key in _PERIOD_KEYS}),
            )

    def update_home_assistant(self, status: Status) -> None:
        if self._speaks and self._testbed.mqtt.home_assistant:
            for topic, text in states(self._testbed, status):
                self._connection.publish(topic, text)

    def close(self) -> None:
        self._connection.close()
        self._worker.close(1)

    def _new_connection(self) -> Connection:
        own = [f"{self._root}/{name}" for name in ("status", *_COMMANDS)]
        filters = [*self._intake.reader.filters, *own, *[self._birth] * self._testbed.mqtt.home_assistant]
        will = (f"{self._root}/status", "offline") if self._speaks else None
        return Connection(self._testbed.mqtt, filters, self._on_message, self._introduce, will)

    def _introduce(self) -> None:
        if self._speaks:
            self._connection.publish(f"{self._root}/status", "online", retain=True)
            for topic, text in discovery(self._testbed) if self._testbed.mqtt.home_assistant else ():
                self._connection.publish(topic, text, retain=True)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        name = topic.removeprefix(f"{self._root}/")
        if topic == f"{self._root}/status":
            if payload == b"offline" and not retained:  # the late will of a daemon that we have replaced
                self._introduce()
        elif topic == self._birth and self._testbed.mqtt.home_assistant:
            if payload == b"online" and not retained:
                self._introduce()
        elif name != topic and name in _COMMANDS:
            self._on_command(name, payload, retained)
        else:
            self._intake.on_message(topic, payload, retained)

    def _on_command(self, name: str, payload: bytes, retained: bool) -> None:
        topic = f"{self._root}/{name}"
        if retained:
            self._pending = [pending for pending in self._pending if pending != (name, payload)]
            fate = "stops us at every connection" if name == "stop" else "is refused"
            log.warning(
                "the retained message on %s %s. Clear it with: mosquitto_pub -r -n -t %s", topic, fate, topic
            )
        if name == "stop":
            self._pending = []
            self.obey({"command": "stop", "by": "a message over MQTT", "wait": False})
        elif retained or not payload or not self._speaks:
            return
        elif not self._testbed.mqtt.allow_commands:
            log.warning("%s over MQTT is refused. To accept it, set [mqtt] allow_commands = true", name)
        elif len(self._pending) < _MOST_PENDING and len(payload) < 1024:
            # MQTT 3.1.1 hides the retain flag of a live message, so ask whether the broker kept this one.
            self._pending.append((name, payload))
            self._connection.fetch_retained(topic, lambda: self._carry_out(name, payload))

    def _carry_out(self, name: str, payload: bytes) -> None:
        if (name, payload) not in self._pending:
            return
        self._pending.remove((name, payload))
        try:
            details = parse(payload) if name == "hold" else {}
            self.obey(
                (details if isinstance(details, dict) else {})
                | {"command": name, "by": "a message over MQTT", "wait": False}
            )
        except (BadPayload, InputError) as error:
            log.warning("%s over MQTT is refused: %s", name, error)
