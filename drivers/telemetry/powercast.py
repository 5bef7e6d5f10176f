"""The serial text of the access point in Powercast's P2110-EVAL-01 kit."""

import re
import termios
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import serial

BAUD = 19200

_FIRST = re.compile(rb"Packet *# *(\d{1,5}) *\| *Node +(\d{1,3})\b")
_POWER = re.compile(rb"RSSI +(\d{1,3}\.\d{1,3}|-+) *mW")
_EXTERNAL = re.compile(rb"Extrnl +(\d{1,5}) *mV")
_LONGEST_LINE = 256  # A real line has 73 characters. Noise with no line end must not pile up.
_POLL_S = 0.1  # so that Ctrl-C seems to act at once
_REOPEN_S = 0.5  # about as long as an adapter takes to come back

Value = Literal["power", "voltage", "charge"]


@dataclass(frozen=True)
class Packet:
    number: int
    node: int
    power_mw: float | None  # None for dashes: under 0.04 mW, or over 50
    external_mv: int

    def reading(self, value: Value, offset_db: float) -> dict[str, float] | None:
        """The payload for our own topic. None if it is to be the power, and the packet has none."""
        if value == "charge":
            return {"charged": True, "seq": self.number}
        if value == "voltage":
            return {"voltage_v": self.external_mv / 1e3, "seq": self.number}
        if self.power_mw is None:
            return None
        return {"power_mw": self.power_mw * 10 ** (offset_db / 10), "seq": self.number}


class AccessPoint:
    """A packet is two lines. Anything else, such as the banner or a torn line, is passed over."""

    def __init__(self) -> None:
        self._rest = b""
        self._first: re.Match[bytes] | None = None

    def feed(self, data: bytes) -> list[Packet]:
        *lines, rest = re.split(rb"[\r\n]", self._rest + data)
        self._rest = rest[-_LONGEST_LINE:]
        packets = []
        for line in filter(bytes.strip, lines):
            first, self._first = self._first, _FIRST.search(line)
            power, external = _POWER.search(line), _EXTERNAL.search(line)
            if first and power and external and not self._first:
                milliwatts = None if power[1].startswith(b"-") else float(power[1])
                packets.append(Packet(int(first[1]), int(first[2]), milliwatts, int(external[1])))
        return packets


def listen(port: str, baud: int, ending: threading.Event) -> Iterator[Packet | str]:
    """Packets, and a text each time that the port fails in a new way. It is reopened until `ending`."""
    told = None
    while not ending.is_set():
        try:
            with serial.serial_for_url(port, baud, timeout=_POLL_S, exclusive=True) as line:
                parser, told = AccessPoint(), None
                while not ending.is_set():
                    yield from parser.feed(line.read(line.in_waiting or 1))
        except (OSError, termios.error, ValueError) as error:
            if told != (told := str(error)):
                yield told
            ending.wait(_REOPEN_S)
