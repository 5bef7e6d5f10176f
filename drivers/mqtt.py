"""A connection to the broker that keeps itself up, stays bounded, and says what is wrong with it."""

import logging
import secrets
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt
from chargectl.config.secrets import read_secret

log = logging.getLogger(__name__)

OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, retained

MAX_QUEUED = 2000  # outgoing messages; newer ones are dropped


class _WatchedClient(Client):
    """paho's thread can die and leave the client claiming to be connected. This one says when it ends."""

    def __init__(self) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2, f"chargectl-{secrets.token_hex(6)}", reconnect_on_failure=False
        )
        self.ended = threading.Event()
        self.error: Exception | None = None

    def loop_forever(self, *args: Any, **options: Any) -> MQTTErrorCode:
        try:
            return super().loop_forever(*args, **options)
        except Exception as error:
            self.error = error
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            if channel := self.socket():
                channel.close()
            self.ended.set()


class Connection:
    """Callbacks run on the network thread, and must only hand their message over."""

    def __init__(
        self,
        settings: Mqtt,
        filters: Sequence[str] = (),
        on_message: OnMessage = lambda topic, payload, retained: None,
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, str] | None = None,
    ) -> None:
        url = urlsplit(settings.url)
        self._settings, self._filters, self._will = settings, filters, will
        self._on_message, self._on_connect = on_message, on_connect
        self._host, self._port = url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883)
        self.address = f"{self._host}:{self._port}"
        self._username = settings.username or (url.username and unquote(url.username))
        self._password = read_secret(settings.password_file, settings.password_env)
        self._tls = _tls(settings) if url.scheme == "mqtts" else None
        self.connected = threading.Event()  # and subscribed
        self.fault: str | None = None
        self._refusal: str | None = None
        self._unsent: deque[MQTTMessageInfo] = deque()
        self._barriers: dict[int, Callable[[], None]] = {}
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._client = self._new_client()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> "Connection":
        """Returns at once, whether or not the broker is there."""
        self._thread.start()
        return self

    def publish(self, topic: str, payload: str, retain: bool = False) -> bool:
        """Nothing is queued while we are offline, so nothing arrives late. Returns whether it was taken."""
        with self._lock:
            while self._unsent and _is_over(self._unsent[0]):
                self._unsent.popleft()
            if not self.connected.is_set() or len(self._unsent) >= MAX_QUEUED:
                return False
            self._unsent.append(self._client.publish(topic, payload, retain=retain))
            return True

    def fetch_retained(self, topic: str, then: Callable[[], None]) -> None:
        """Have the broker send its retained copy of a topic again, and call `then` once it would be here."""
        self._client.subscribe(topic)
        if (mid := self._client.unsubscribe(f"{topic}/barrier")[1]) is not None:
            self._barriers[mid] = then

    def close(self, farewell: bool = True) -> None:
        """A clean disconnect cancels the will, so with `farewell` we send it ourselves."""
        if self._will and farewell:
            self.publish(*self._will, retain=True)
        self._closing.set()
        self._client.disconnect()
        if self._thread.is_alive():
            self._thread.join(1.0 if self.connected.is_set() else 0.05)

    def _new_client(self) -> _WatchedClient:
        client = _WatchedClient()
        client.connect_timeout = 3.0
        if self._username:
            client.username_pw_set(self._username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message, client.on_unsubscribe = self._message, self._barrier
        return client

    def _run(self) -> None:
        """A new client for each attempt, so that nothing of a dead one is left over."""
        pause_s = 0.0
        while not self._closing.wait(pause_s):
            started, self._refusal = time.monotonic(), None
            try:
                self._session()
                cause = (
                    self._refusal
                    or "the connection was lost. Check the broker, and any TLS certificate of ours"
                )
            except ssl.SSLError as error:
                cause = (
                    f"TLS failed ({getattr(error, 'verify_message', error.reason)}). "
                    "Check ca_file and the host's name"
                )
            except Exception as error:
                cause = f"cannot connect ({error}). Check [mqtt] url, and that the broker runs"
            self.connected.clear()
            self.fault = f"broker {self.address}: {cause}"
            pause_s = min(2 * pause_s or 0.1, 2.0) if time.monotonic() - started < 5 else 0.1

    def _session(self) -> None:
        client = self._new_client()
        with self._lock:
            self._client = client
            self._unsent.clear()
            self._barriers.clear()
        client.connect(self._host, self._port, self._settings.keepalive_s)
        if self._closing.is_set():
            client.disconnect()
        client.loop_start()
        client.ended.wait()
        if client.error:
            raise client.error

    def _connected(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f'it refused us: "{reason}". Check the username and the password'
        elif self._filters:
            client.subscribe([(topic, 0) for topic in self._filters])
        else:
            self._subscribed(client, data, 0, [], properties)

    def _subscribed(self, client: Client, data: Any, mid: int, reasons: Any, properties: Any) -> None:
        if not self.connected.is_set():
            refused = [
                topic for topic, reason in zip(self._filters, reasons, strict=False) if reason.is_failure
            ]
            self.fault = f"broker {self.address}: it refuses us {refused}. Check its ACL" if refused else None
            self.connected.set()
            self._guarded(self._on_connect)

    def _message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        self._guarded(lambda: self._on_message(message.topic, bytes(message.payload), bool(message.retain)))

    def _barrier(self, client: Client, data: Any, mid: int, reasons: Any, properties: Any) -> None:
        self._guarded(self._barriers.pop(mid, lambda: None))

    def _guarded(self, callback: Callable[[], None]) -> None:
        try:
            callback()
        except Exception as error:
            log.error("a message could not be handled: %r", error)


def _is_over(message: MQTTMessageInfo) -> bool:
    return message.rc != MQTTErrorCode.MQTT_ERR_SUCCESS or message.is_published()


def _tls(settings: Mqtt) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            key = "cert_file or key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: "")
    except (OSError, ValueError) as error:
        raise InputError(
            f"mqtt.{key} cannot be loaded ({error}). Name a readable PEM file with no passphrase."
        ) from None
    return context
