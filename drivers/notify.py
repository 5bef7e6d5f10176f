"""systemd's notify socket. Outside a service there is none, and nothing is sent."""

import math
import os
import socket
from contextlib import suppress


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._every_s = int(microseconds) / 4e6 if microseconds.isdecimal() and ours else math.inf
        self._fed_at = -math.inf

    def send(self, message: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(message.encode(), self._address)

    def feed_watchdog(self, now: float) -> None:
        if self._every_s < math.inf and now >= self._fed_at + self._every_s:
            self._fed_at = now
            self.send("WATCHDOG=1")
