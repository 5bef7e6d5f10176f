"""paho's client for one connection, with its known gaps closed."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt
from chargectl.drivers import clock

_CONNECT_S = 3.0
_TURN_S = 0.1  # the longest that the network thread sleeps
# A shorter backlog is not looked for, since that would cost a system call for each message.
_BACKLOG_S = 0.02
_LINGER_S = 0.5  # The broker is given this long to read our last packets.


class WatchedClient(Client):
    """paho's thread can die and leave the client claiming to be connected. This one says when it ends."""

    def __init__(self, client_id: str, *, persistent: bool, each_turn: Callable[[], None]) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent, reconnect_on_failure=False
        )
        self.connect_timeout, self._each_turn = _CONNECT_S, each_turn
        self.drained_at = clock.now()  # The socket was empty then, so all that we read arrived later.
        self.ended = threading.Event()
        self.error: Exception | None = None
        self.on_socket_close = lambda client, data, channel: _linger(channel)

    def loop_forever(self, timeout: float = 1.0, retry_first_connection: bool = False) -> MQTTErrorCode:
        try:
            return super().loop_forever(_TURN_S, retry_first_connection)
        except Exception as error:
            self.error = error
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            if channel := self.socket():
                channel.close()
            self.ended.set()

    def loop_misc(self) -> MQTTErrorCode:
        self._each_turn()
        now, channel = clock.now(), self.socket()
        if channel and now > self.drained_at + _BACKLOG_S and not select.select([channel], [], [], 0)[0]:
            self.drained_at = now
        return super().loop_misc()


def _linger(channel: Any) -> None:
    """Closing a socket with unread data resets it, so the broker would miss our goodbye and send the will."""
    end = time.monotonic() + _LINGER_S
    with suppress(OSError, ValueError):
        channel.shutdown(socket.SHUT_WR)
        channel.settimeout(_LINGER_S)
        while channel.recv(1 << 16) and time.monotonic() < end:
            pass


def tls_context(settings: Mqtt) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        # From Python 3.13 on, this refuses a CA with no key usage, as mosquitto's own recipe makes one.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.cert_file:
            key = "cert_file or key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: "")
    except (OSError, ValueError) as error:
        raise InputError(
            f"mqtt.{key} cannot be loaded ({error}). Name a readable PEM file with no passphrase."
        ) from None
    return context
