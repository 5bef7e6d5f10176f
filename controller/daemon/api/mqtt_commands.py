"""Stop, resume and hold over MQTT, on a connection of their own, which no backlog of readings delays."""

import hashlib
import json
import logging
import re
import socket
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Testbed
from chargectl.controller.daemon.api.requests import parse_request
from chargectl.drivers import clock
from chargectl.drivers.callers import PERMIT_S, Caller
from chargectl.drivers.mqtt import Connection, Mailbox
from chargectl.drivers.telemetry.payload import BadPayload, parse
from chargectl.drivers.telemetry.sources import topic_root

log = logging.getLogger(__name__)

COMMANDS = ("stop", "resume", "hold")
PROBE = "chargectl selftest "  # with 16 hex digits after it, the one payload on `stop` that is not a stop

_IS_PROBE = re.compile(PROBE.encode() + b"[0-9a-f]{16}").fullmatch
_MOST_PENDING = 64  # commands; each takes two round trips to the broker, and expires if it waits

Obey = Callable[[dict[str, Any], Caller], object]


def session_name(testbed: Testbed, folder: Path) -> str:
    """The client id of the persistent session, within the 23 characters that MQTT 3.1.1 promises.

    It is the same at every start, and for all daemons that share a lease.
    """
    owner = [] if testbed.store.redis_url else [socket.gethostname(), str(folder.resolve())]
    digest = hashlib.sha256(json.dumps([testbed.name, *owner]).encode()).hexdigest()
    return testbed.mqtt.client_id or f"chargectl-{digest[:12]}"


class Session(NamedTuple):
    """The persistent session in which the broker keeps stops and hold-offs for us."""

    name: str | None
    is_ours: Callable[[], bool]

    def client_id(self) -> str | None:
        return self.name if self.is_ours() else None


class _Pending(NamedTuple):
    name: str
    payload: bytes
    obey: Callable[[], object]


class MqttCommands:
    """Once `connection` is started, all of this runs on its thread."""

    def __init__(self, testbed: Testbed, obey: Obey, session: Session, readings: Sequence[str]) -> None:
        """A session that the broker has kept may still be subscribed to the filters of the `readings`."""
        self._root, self._allowed, self._obey = topic_root(testbed), testbed.mqtt.allow_commands, obey
        self._settings, topics = (self._root, testbed.mqtt, session.name), [*map(self._topic, COMMANDS)]
        self._unwanted = [topic for topic in readings if topic not in topics]
        self._pending: deque[_Pending] = deque()
        self._asking = False
        mailbox = Mailbox([self._topic("stop"), self._topic("hold")], session.client_id)
        self.connection = Connection(testbed.mqtt, topics, self._hear, self._on_connect, mailbox=mailbox)

    def unless_like(self, running: "MqttCommands | None") -> "MqttCommands":
        """One with the same settings listens right through a reload, so that no stop is lost."""
        if not running or running._settings != self._settings:
            return self
        running.connection.take_secrets_of(self.connection)
        return running

    def _topic(self, name: str) -> str:
        return f"{self._root}/{name}"

    def _on_connect(self) -> None:
        self._pending.clear()  # The broker will not answer what the last connection asked.
        self._asking = False
        self.connection.unsubscribe(self._unwanted)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        name = topic.removeprefix(self._topic(""))
        if name not in COMMANDS or (name == "stop" and _IS_PROBE(payload)):
            return
        if retained:
            self._pending = deque(each for each in self._pending if each[:2] != (name, payload))
            fate = "stops us at every connection" if name == "stop" else "is refused"
            log.warning(
                "the retained message on %s %s. Clear it with: mosquitto_pub -r -n -t %s", topic, fate, topic
            )
        if name == "stop" or (payload and not retained):
            _logging_refusal(name, lambda: self._take(name, payload))

    def _take(self, name: str, payload: bytes) -> None:
        if name != "stop" and not self._allowed:
            raise InputError("To accept it, set [mqtt] allow_commands = true")
        details = parse(payload) if name == "hold" else {}
        message = details if isinstance(details, dict) else {}
        message |= {"command": name, "by": "a message over MQTT"}
        # Its sender waits for no answer, so it has given up if we were away or frozen for even a moment.
        is_late = self.connection.late_s or not self.connection.connected.is_set()
        caller = Caller(clock.now() - (PERMIT_S if is_late else 0), role="mqtt")
        if not parse_request(message).permits:
            self._obey(message, caller)
        elif len(self._pending) >= _MOST_PENDING:
            raise InputError("Too many are waiting.")
        elif not self._pending or self._pending[-1][:2] != (name, payload):
            self._pending.append(_Pending(name, payload, lambda: self._obey(message, caller)))
            self._ask_if_retained()

    def _ask_if_retained(self) -> None:
        """MQTT 3.1.1 hides the retain flag of a live message, so ask whether the broker kept this one."""
        if self._asking or not self._pending:
            return
        self._asking, first = True, self._pending[0]

        def answered() -> None:
            self._asking = False
            if self._pending and self._pending[0] is first:
                _logging_refusal(first.name, self._pending.popleft().obey)
            self._ask_if_retained()

        # The embedded broker sends retained messages only for a filter that is new, which the second is.
        topic = self._topic(first.name)
        self.connection.fetch_retained([topic, f"{topic}/#"], answered)


def _logging_refusal(name: str, obey: Callable[[], object]) -> None:
    try:
        obey()
    except (BadPayload, InputError, Fault) as error:
        log.warning("%s over MQTT is refused: %s", name, error)
