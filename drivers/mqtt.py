"""A connection to the broker that keeps itself up, stays bounded, and says what is wrong with it."""

import logging
import math
import secrets
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.matcher import MQTTMatcher

from chargectl.config.schema import Mqtt
from chargectl.config.secrets import read_secret
from chargectl.drivers import clock
from chargectl.drivers.callers import Stalls
from chargectl.drivers.mqtt_client import WatchedClient, tls_context

log = logging.getLogger(__name__)

OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, retained

MAX_QUEUED = 2000  # outgoing messages, besides a connection's `burst`; newer ones are dropped
_STALL_S = 1.0  # This is ten turns of the network thread, which is more than a busy host delays it by.
# The pause between attempts to connect stays short, since sensors go stale meanwhile.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0
_STEADY_S = 5.0  # After a connection that lasted this long, the pause starts again from the shortest.
_CLOSE_S = 1.0  # Closing waits this long for our last messages to go out.
_COPY_S = 0.5  # A broker sends all its copies of one message within this time.
_LOST = "the connection was lost. Check the broker, that no other client has our id, and that we may publish"
_NO_RETAINING = (
    "It may not allow the retained will that tells of our status: set retain_available true in mosquitto, "
    "or [mqtt] telemetry_only = true here"
)


@dataclass(frozen=True)
class Mailbox:
    """Topics whose QoS 1 messages the broker keeps while we are away, in a persistent session."""

    topics: Sequence[str]
    client_id: Callable[[], str | None]  # the session's name; None while it is not ours to take


def temporary_client_id(settings: Mqtt) -> str:
    """A unique id, since a broker disconnects any client, such as the daemon, whose id another one takes."""
    return f"{settings.client_id or 'chargectl'}-{secrets.token_hex(6)}"


class Connection:
    """Callbacks run on the network thread, and must only hand their message over."""

    def __init__(
        self,
        settings: Mqtt,
        filters: Sequence[str] = (),
        on_message: OnMessage = lambda topic, payload, retained: None,
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, str] | None = None,
        *,
        mailbox: Mailbox | None = None,
        after: "Connection | None" = None,
        burst: int = 0,
        on_ready: Callable[[], None] = lambda: None,
    ) -> None:
        """A mailbox's topics must be among the `filters`. This connects only while `after` is connected.

        `on_ready` is called just before a connection counts as made, and `on_connect` just after.
        """
        url = urlsplit(settings.url)
        self._settings, self._filters, self._will, self._mailbox = settings, filters, will, mailbox
        self._on_message, self._on_connect, self._after = on_message, on_connect, after
        self._host, self._port = url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883)
        self._most_queued, self._on_ready = MAX_QUEUED + burst, on_ready
        self.address = f"{self._host}:{self._port}"
        self._username = settings.username or (url.username and unquote(url.username))
        self._password = read_secret(settings.password_file, settings.password_env)
        self._tls = tls_context(settings) if url.scheme == "mqtts" else None
        self.connected = threading.Event()  # It is set only once we have subscribed too.
        self.fault: str | None = None
        self.late_s = 0.0  # how long the message that is being handed over may have waited for us
        self._refusal: str | None = None
        self._unanswered: list[str] = []  # the filter whose subscription the broker has yet to answer
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        for topic in filters:
            self._matcher[topic] = topic
        self._copies: dict[tuple[str, bytes, bool], tuple[float, int]] = {}  # until when, and how many more
        self._unsent: deque[MQTTMessageInfo] = deque()
        self._awaited: dict[int, Callable[[list[Any]], None]] = {}  # callbacks, by the id of their SUBSCRIBE
        self._stalls, self._catching_up = Stalls(_STALL_S), 0
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._named_id: str | None = None
        self._client = self._new_client()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    @property
    def backlog_s(self) -> float:
        """The longest that the message which is being handed over can have queued behind others here."""
        return clock.now() - self._client.drained_at

    def start(self) -> "Connection":
        """Returns at once, whether or not the broker is there."""
        self._thread.start()
        return self

    def take_secrets_of(self, other: "Connection") -> None:
        """Use its password and its certificates from the next connection on."""
        self._password, self._tls = other._password, other._tls

    def unsubscribe(self, filters: Iterable[str]) -> None:
        for topic in filters:
            self._client.unsubscribe(topic)

    def publish(self, topic: str, payload: str, retain: bool = False, qos: int = 0) -> bool:
        """Nothing is queued while we are offline, so nothing arrives late. Returns whether it was taken."""
        with self._lock:
            while self._unsent and _is_over(self._unsent[0]):
                self._unsent.popleft()
            if (
                not self.connected.is_set()
                or self._closing.is_set()
                or len(self._unsent) >= self._most_queued
            ):
                return False
            self._unsent.append(self._client.publish(topic, payload, qos=qos, retain=retain))
            return True

    def fetch_retained(self, filters: Sequence[str], then: Callable[[], None], last: str = "") -> None:
        """Have the broker send what it has retained, and call `then` once that is here.

        To learn when that is, we subscribe again to `last`, or to our last filter. Its retained messages
        therefore come once more.
        """

        def finish() -> None:
            self.unsubscribe(set(filters) - set(self._filters))
            then()

        self._subscribe(filters, lambda reasons: self._round_trip(finish, last))

    def close(self, farewell: bool = True) -> None:
        """A clean disconnect cancels the will, so with `farewell` we send it ourselves, as our last word."""
        with self._lock:
            self._closing.set()
            if farewell and self.connected.is_set():
                if self._mailbox and self._named_id:  # the session lives on, and needs only its mailbox
                    self.unsubscribe(set(self._filters) - set(self._mailbox.topics))
                if self._will:
                    self._client.publish(*self._will, retain=True)
        self._client.disconnect()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_S if self.connected.is_set() else _FIRST_PAUSE_S)

    def _new_client(self) -> WatchedClient:
        self._named_id = self._mailbox.client_id() if self._mailbox else None
        persistent = bool(self._mailbox and self._named_id and set(self._mailbox.topics) & set(self._filters))
        client_id = self._named_id or temporary_client_id(self._settings)
        client = WatchedClient(client_id, persistent=persistent, each_turn=self._each_turn)
        if self._username:
            client.username_pw_set(self._username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message = self._message
        return client

    def _run(self) -> None:
        """Keeps connecting, with a new client each time so that nothing of a dead one is left over."""
        pause_s = 0.0
        while not self._closing.wait(pause_s):
            if self._after and not self._after.connected.wait(_FIRST_PAUSE_S):
                pause_s = 0.0
                continue
            started, self._refusal, self._unanswered = time.monotonic(), None, []
            try:
                self._session()
                cause = self._refusal or self._why_lost()
            except ssl.SSLError as error:
                cause = (
                    f"TLS failed ({getattr(error, 'verify_message', error.reason)}). "
                    "Check ca_file and the host's name"
                )
            except Exception as error:
                cause = f"cannot connect ({error}). Check [mqtt] url, and that the broker runs"
            self.connected.clear()
            self.fault = f"broker {self.address}: {cause}"
            doubled = min(2 * pause_s or _FIRST_PAUSE_S, _LONGEST_PAUSE_S)
            pause_s = doubled if time.monotonic() - started < _STEADY_S else _FIRST_PAUSE_S

    def _why_lost(self) -> str:
        """Some brokers, such as AWS IoT, answer whatever their policy forbids by closing the connection."""
        if self._unanswered:
            return (
                f"it closed the connection when we subscribed to {self._unanswered}. "
                f"{_cure_for(self._unanswered)}"
            )
        if self.connected.is_set():
            return _LOST
        causes = [_NO_RETAINING] if self._will else []
        causes.append("It may not accept our certificate" if self._tls else "Its port may need mqtts://")
        return f"it closed the connection as we opened it. {'. '.join(causes)}"

    def _session(self) -> None:
        client = self._new_client()
        with self._lock:
            self._client = client
            self._unsent.clear()
            self._awaited.clear()
        client.connect(self._host, self._port, self._settings.keepalive_s)
        self._stalls, self._catching_up, self.late_s = Stalls(_STALL_S), 0, 0.0
        if self._closing.is_set():
            client.disconnect()
        client.loop_start()
        client.ended.wait()
        if client.error:
            raise client.error

    def _each_turn(self) -> None:
        self._notice_stall()
        if self._mailbox and self.connected.is_set() and self._mailbox.client_id() != self._named_id:
            self._refusal = "we are reconnecting, since the testbed's session has changed hands"
            self._client.disconnect()

    def _notice_stall(self) -> None:
        if self._stalls.beat() and self._filters and self._client.is_connected():
            self._catch_up(clock.now() - self._stalls.began, then=lambda: None)

    def _catch_up(self, behind_s: float, then: Callable[[], None]) -> None:
        """Counts messages as late until a new request is answered, since all before that may have queued."""
        self.late_s += behind_s
        self._catching_up += 1

        def caught_up() -> None:
            self._catching_up -= 1
            if not self._catching_up:
                self.late_s = 0.0
            then()

        self._round_trip(caught_up)

    def _round_trip(self, then: Callable[[], None], topic: str = "") -> None:
        """Calls `then` when a repeated SUBSCRIBE is answered. Some brokers ignore a needless UNSUBSCRIBE."""
        self._subscribe([topic or self._filters[-1]], lambda reasons: then())

    def _subscribe(self, filters: Sequence[str], then: Callable[[list[Any]], None]) -> None:
        kept = self._mailbox.topics if self._mailbox else ()
        with self._lock:  # or the answer could come before it is awaited
            _, mid = self._client.subscribe([(topic, int(topic in kept)) for topic in filters])
            if mid is not None:
                self._awaited[mid] = then

    def _connected(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f'it refused us: "{reason}". Check the username, the password and client_id'
        elif not self._filters:
            self._ready([])
        elif flags.session_present:
            # Some brokers keep every message for a session, whatever its QoS, so these may be of any age.
            self.late_s = math.inf
            self._subscribe_to_each(lambda refused: self._catch_up(0, lambda: self._ready(refused)))
        else:
            self._subscribe_to_each(self._ready)

    def _subscribe_to_each(
        self, then: Callable[[list[str]], None], refused: Sequence[str] = (), done: int = 0
    ) -> None:
        """One filter after another, which shows at which one a broker hangs up."""
        self._unanswered = list(self._filters[done : done + 1])
        if not (asked := self._unanswered):
            then(list(refused))
            return
        self._subscribe(
            asked,
            lambda reasons: self._subscribe_to_each(
                then, [*refused, *asked * reasons[0].is_failure], done + 1
            ),
        )

    def _ready(self, refused: list[str]) -> None:
        self.fault = (
            f"broker {self.address}: it refuses us {refused}. {_cure_for(refused)}" if refused else None
        )
        self._on_ready()
        self.connected.set()
        self._on_connect()

    def _subscribed(self, client: Client, data: Any, mid: int, reasons: Any, properties: Any) -> None:
        self._notice_stall()
        with self._lock:
            then = self._awaited.pop(mid, None)
        if then:
            _guarded(lambda: then(reasons))

    def _message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        self._notice_stall()
        _guarded(lambda: self._hand_over(message.topic, bytes(message.payload), bool(message.retain)))

    def _hand_over(self, topic: str, payload: bytes, retained: bool) -> None:
        """A broker may send a message once for each of our filters that it matches. We pass on the first."""
        if (matches := len(list(self._matcher.iter_match(topic)))) > 1:  # type: ignore[no-untyped-call]
            now, key = time.monotonic(), (topic, payload, retained)
            while self._copies and self._copies[oldest := next(iter(self._copies))][0] < now:
                del self._copies[oldest]
            until, left = self._copies.get(key, (now + _COPY_S, 0))
            self._copies[key] = until, (left or matches) - 1
            if left:
                return
        self._on_message(topic, payload, retained)


def _cure_for(refused: list[str]) -> str:
    ours = any(topic.startswith("chargectl/") for topic in refused)
    return "Check its ACL" + ". If it allows only its own topics, set [mqtt] telemetry_only = true" * ours


def _guarded(callback: Callable[[], None]) -> None:
    try:
        callback()
    except Exception as error:
        log.error("a message could not be handled: %r", error)


def _is_over(message: MQTTMessageInfo) -> bool:
    return message.rc != MQTTErrorCode.MQTT_ERR_SUCCESS or message.is_published()
