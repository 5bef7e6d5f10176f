"""What the daemon publishes over MQTT, and the connection that brings the readings."""

import json

from chargectl.config.schema import Testbed
from chargectl.controller.daemon.api.home_assistant import HomeAssistant
from chargectl.controller.daemon.api.mqtt_commands import COMMANDS, MqttCommands, Session
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.worker import Worker
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import BrokerStatus, Status, Summary, Switch
from chargectl.drivers.mqtt import Connection, Mailbox
from chargectl.drivers.telemetry.sources import topic_root

_PERIOD_KEYS = {
    "period", "time", "on", "confirmed", "mode", "reason", "by", "full", "asking",
    "eta_s", "late_s", "dry_run", "goal", "down", "radiated_j", "phase_step",
}  # fmt: skip
_LATE_SHARE = 1 / 3  # a reading that was held up for more than this share of stale_after_s is dropped
_TOPICS_AN_ENTRY = 8  # Home Assistant may be due a device's old and new configs, and its states, twice over.
_MOST_FAULTS = 100  # a message lists only so many, and its `lines` sum up the rest
_CLOSE_S = 1.0  # the longest wait for a replaced connection to close


class MqttApi:
    def __init__(
        self, testbed: Testbed, intake: Intake, commands: MqttCommands | None, *, used: bool, session: Session
    ) -> None:
        """With `used` false there is no broker, and simulated sensors stand in for one."""
        self._testbed, self._settings, self._intake, self._used = testbed, testbed.mqtt, intake, used
        self._root, self._birth = topic_root(testbed), f"{testbed.mqtt.discovery_prefix}/status"
        self._status = f"{self._root}/status"
        self._latest_s = _LATE_SHARE * min(map(testbed.stale_after_s, testbed.sensors))
        self._commands, self._session = commands.connection if commands else None, session
        self._home = HomeAssistant(testbed, self._publish) if testbed.mqtt.home_assistant else None
        self._active, self._entries = False, len(testbed.sensors) + len(testbed.chargers)
        self._worker = Worker("disconnect")
        self._connection = self._new_connection()  # now, so that a bad password file is found at once

    @property
    def connected(self) -> bool:
        return not self._used or all(each.connected.is_set() for each in self._connections)

    def faults(self) -> Faults:
        fault = next((each.fault for each in self._connections if each.fault), None)
        return {(FaultKind.BROKER, ""): fault} if fault else {}

    def described(self) -> BrokerStatus:
        return {"address": self._connection.address if self._used else None, "connected": self.connected}

    def connect(self, speaks: bool) -> None:
        """Connect afresh. Unless it `speaks`, it only listens: a standby's will must not mark us offline."""
        old, self._active = self._connection, speaks
        self._connection = self._new_connection()
        self._worker.submit(lambda: old.close(farewell=False))
        if self._used:
            self._connection.start()

    def await_connection(self, timeout_s: float) -> None:
        if self._used:
            self._connection.connected.wait(timeout_s)

    def announce(self, summary: Summary) -> None:
        period = {key: value for key, value in summary.items() if key in _PERIOD_KEYS}
        self._publish(f"{self._root}/period", json.dumps(period), False)
        faults = {"time": summary["time"], "count": len(summary["faults"]), "lines": summary["fault_lines"]}
        self._publish(
            f"{self._root}/faults", json.dumps(faults | {"faults": summary["faults"][:_MOST_FAULTS]}), True
        )

    def update_home_assistant(self, status: Status) -> None:
        if self._home:
            self._home.show_period(status)

    def announce_switch(self, switch: Switch) -> None:
        if self._home:
            self._home.show_switch(switch)

    def close(self) -> None:
        self._connection.close()
        self._worker.close(_CLOSE_S)

    @property
    def _connections(self) -> list[Connection]:
        return [each for each in (self._commands, self._connection) if each]

    @property
    def _speaks(self) -> bool:
        return self._active and not self._settings.telemetry_only

    def _publish(self, topic: str, text: str, retain: bool) -> None:
        if self._speaks:
            self._connection.publish(topic, text, retain=retain)

    def _new_connection(self) -> Connection:
        filters = list(self._intake.reader.filters)
        if not self._settings.telemetry_only:
            filters += [self._birth, self._status] if self._home else [self._status]
        return Connection(
            self._settings,
            filters,
            on_message=self._on_message,
            on_connect=self._on_connect,
            will=(self._status, "offline") if self._speaks else None,
            # With no connection for commands, this one goes by the testbed's client id.
            mailbox=None if self._commands else Mailbox((), self._session.client_id),
            burst=_TOPICS_AN_ENTRY * self._entries,
            after=self._commands,  # "online" then means that a stop would be heard
        )

    def _on_connect(self) -> None:
        self._publish(self._status, "online", True)
        if self._home and self._speaks:  # what earlier runs have announced is read before it is overwritten
            self._connection.fetch_retained([self._home.configs], self._home.introduce)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        name, connection = topic.removeprefix(f"{self._root}/"), self._connection
        if topic == self._status:
            if payload == b"offline" and not retained:  # the late will of a daemon that we have replaced
                self._publish(self._status, "online", True)
        elif self._home and topic == self._birth:
            if payload == b"online" and not retained:
                self._publish(self._status, "online", True)
                self._home.introduce()
        elif self._home and self._home.is_config(topic):
            self._home.note_config(topic, payload)
        elif name != topic and name in COMMANDS:
            return  # A filter for readings may cover these too.
        elif retained or connection.late_s <= self._latest_s:
            self._intake.on_message(topic, payload, retained, connection.backlog_s)
