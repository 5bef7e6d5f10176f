"""A TCP connection as a port, with the few methods of pyserial's that the link uses."""

import select
import socket
import struct
from urllib.parse import urlsplit

_MODBUS_PORT = 502
_CONNECT_S = 3.0
_GREETING_S = 0.05  # a server that turns us away does so as soon as we connect
# Data that stays unacknowledged for this long ends the connection. That reveals a dead connection even to a
# board with no read-back.
_UNDELIVERED_MS = 3000


class TurnedAway(OSError):
    """The server took the connection and ended it at once. The text is what it said, if anything."""


class TcpPort:
    """Unlike pyserial's socket://, it can drop what is unsent, and closes without a pause."""

    def __init__(self, url: str, read_s: float, write_s: float) -> None:
        self._read_s, parts = read_s, urlsplit(url)
        number = parts.port or (_MODBUS_PORT if parts.scheme == "tcp" else None)
        if not parts.hostname or not number:
            raise ValueError(f"it should look like {parts.scheme}://host:port")
        self._socket = socket.create_connection((parts.hostname, number), _CONNECT_S)
        self._socket.settimeout(write_s)
        tune(self._socket)
        self._check_greeting()

    @property
    def in_waiting(self) -> int:
        return 4096 if self._readable(0) else 0

    def read(self, size: int) -> bytes:
        if not self._readable(self._read_s):
            return b""
        if data := self._socket.recv(size):
            return data
        raise ConnectionResetError("the other end closed the connection")

    def write(self, data: bytes) -> None:
        self._socket.sendall(data)

    def reset_output_buffer(self) -> None:
        discard_on_close(self._socket)

    def close(self) -> None:
        self._socket.close()

    def _readable(self, seconds: float) -> bool:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        return bool(poller.poll(seconds * 1e3))

    def _check_greeting(self) -> None:
        said = b""
        try:
            for _ in range(4):  # a banner may come in pieces, and a noisy line never ends
                if not self._readable(_GREETING_S):
                    return
                said += self.read(256)
        except ConnectionError:
            self.close()
            raise TurnedAway(said.decode("ascii", "replace").strip()) from None


def tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNDELIVERED_MS)


def discard_on_close(connection: socket.socket) -> None:
    """Drops unsent data on closing. Otherwise an old "on" could arrive after a new connection's off."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
