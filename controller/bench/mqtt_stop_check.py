"""Proving that a stop over MQTT would reach the daemon, without stopping anything.

A broker may grant a subscription and then deliver nothing on it, as mosquitto does under an ACL, so only a
message that has come through is proof. The one that we send is a probe, which daemons ignore.
"""

import secrets
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.bench.input_checks import Note
from chargectl.controller.daemon.api.mqtt_commands import PROBE
from chargectl.drivers.mqtt import Connection, Mailbox, temporary_client_id
from chargectl.drivers.telemetry.sources import topic_root

_CONNECT_S = 5.0  # enough for TLS to a distant broker
_DELIVERY_S = 2.0  # a few round trips


def prove_stop_path(testbed: Testbed, note: Note) -> None:
    topic = f"{topic_root(testbed)}/stop"
    if testbed.mqtt.telemetry_only:
        remark = "with telemetry_only there is no stop topic. Use ctl stop or the dashboard"
        note("stop", "MQTT", None, remark)
        return
    probe, tell = _Probe(testbed, topic), partial(note, "stop", topic)
    try:
        if not probe.arrives_live():
            cure = f"Give this user, in the broker's ACL: topic readwrite {topic_root(testbed)}/#"
            tell(False, f"a test message did not come through, so a stop may not. {cure}")
            return
        tell(True, "a test message came through")
        if probe.found_retained:
            cure = f"Clear it with: mosquitto_pub -r -n -t {topic}"
            tell(False, f"a retained message would stop the daemon at every connection. {cure}")
        if probe.arrives_after_absence():
            tell(True, "one sent at QoS 1 while we were away was kept for us")
        else:
            tell(None, "this broker keeps no messages, so a stop sent during a reconnect is lost")
    except Fault as error:
        tell(False, str(error))


class _Probe:
    def __init__(self, testbed: Testbed, topic: str) -> None:
        self._settings, self._topic = testbed.mqtt, topic
        self._payload, self._heard = "", threading.Event()
        self.found_retained = False

    def arrives_live(self) -> bool:
        with self._connected([self._topic]) as connection:
            self._payload = PROBE + secrets.token_hex(8)
            self._heard.clear()
            connection.publish(self._topic, self._payload, qos=1)
            return self._heard.wait(_DELIVERY_S)

    def arrives_after_absence(self) -> bool:
        """Whether the broker keeps a message for an absent client.

        This uses a session of its own, since the daemon's may hold a real stop.
        """
        client_id = temporary_client_id(self._settings)
        mailbox = Mailbox([self._topic], lambda: client_id)
        with self._connected([self._topic], mailbox):
            pass
        sent = self.arrives_live()
        self._heard.clear()
        with self._connected([self._topic], mailbox):
            kept = sent and self._heard.wait(_DELIVERY_S)
        with self._connected([], mailbox):  # with nothing to keep, this ends the session
            return kept

    @contextmanager
    def _connected(self, filters: list[str], mailbox: Mailbox | None = None) -> Iterator[Connection]:
        with closing(Connection(self._settings, filters, self._hear, mailbox=mailbox).start()) as connection:
            if not connection.connected.wait(_CONNECT_S) or connection.fault:
                raise Fault(connection.fault or f"broker {connection.address}: no answer. Check [mqtt] url")
            yield connection

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self.found_retained |= retained
        if payload == self._payload.encode():
            self._heard.set()
