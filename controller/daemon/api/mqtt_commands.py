"""Stop, resume and hold over MQTT. All of it runs on the network thread."""

import logging
import re
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Testbed
from chargectl.drivers import clock
from chargectl.drivers.callers import PERMIT_S, Caller
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.payload import MAX_PAYLOAD_BYTES, BadPayload, parse
from chargectl.drivers.telemetry.sources import topic_root

log = logging.getLogger(__name__)

COMMANDS = ("stop", "resume", "hold")
PROBE = "chargectl selftest "  # with 16 hex digits after it, the one payload on `stop` that is not a stop

_IS_PROBE = re.compile(PROBE.encode() + b"[0-9a-f]{16}").fullmatch
_MOST_PENDING = 64  # commands; each takes two round trips to the broker, and expires if it waits
_BY = "a message over MQTT"

Obey = Callable[[dict[str, Any], Caller], object]


class _Pending(NamedTuple):
    name: str
    payload: bytes
    caller: Caller


class MqttCommands:
    def __init__(self, testbed: Testbed, obey: Obey) -> None:
        self._root, self._allowed, self._obey = topic_root(testbed), testbed.mqtt.allow_commands, obey
        self._pending: deque[_Pending] = deque()
        self._asking = False

    def reset(self) -> None:
        """Call it at each new connection, since the broker will not answer what the last one asked."""
        self._pending.clear()
        self._asking = False

    def hear(
        self, connection: Connection, name: str, payload: bytes, *, retained: bool, active: bool
    ) -> None:
        """A daemon that is not `active` takes only stops."""
        if name == "stop" and _IS_PROBE(payload):
            return
        if retained:
            self._pending = deque(each for each in self._pending if each[:2] != (name, payload))
            topic = f"{self._root}/{name}"
            fate = "stops us at every connection" if name == "stop" else "is refused"
            log.warning(
                "the retained message on %s %s. Clear it with: mosquitto_pub -r -n -t %s", topic, fate, topic
            )
        if name == "stop":
            self._pending = deque(each for each in self._pending if each.name != "resume")
            self._obey({"command": "stop", "by": _BY}, Caller(clock.now()))
        elif retained or not payload or not active:
            return
        elif not self._allowed:
            log.warning("%s over MQTT is refused. To accept it, set [mqtt] allow_commands = true", name)
        elif not connection.connected.is_set():
            log.warning("%s over MQTT is refused: the broker kept it while we were away", name)
        elif len(self._pending) >= _MOST_PENDING or len(payload) > MAX_PAYLOAD_BYTES:
            log.warning("%s over MQTT is refused: it is too long, or too many are waiting", name)
        elif not self._pending or self._pending[-1][:2] != (name, payload):
            # Its sender waits for no answer, so it has given up if we were frozen for even a moment.
            caller = Caller(clock.now() + (0 if connection.late_s else PERMIT_S))
            self._pending.append(_Pending(name, payload, caller))
            self._ask_if_retained(connection)

    def _ask_if_retained(self, connection: Connection) -> None:
        """MQTT 3.1.1 hides the retain flag of a live message, so ask whether the broker kept this one."""
        if self._asking or not self._pending:
            return
        self._asking, first = True, self._pending[0]

        def answered() -> None:
            self._asking = False
            if self._pending and self._pending[0] is first:
                self._pending.popleft()
                self._carry_out(first)
            self._ask_if_retained(connection)

        # The embedded broker sends retained messages only for a filter that is new, which the second is.
        topic = f"{self._root}/{first.name}"
        connection.fetch_retained([topic, f"{topic}/#"], answered)

    def _carry_out(self, command: _Pending) -> None:
        try:
            details = parse(command.payload) if command.name == "hold" else {}
            message = details if isinstance(details, dict) else {}
            self._obey(message | {"command": command.name, "by": _BY}, command.caller)
        except (BadPayload, InputError, Fault) as error:
            log.warning("%s over MQTT is refused: %s", command.name, error)
