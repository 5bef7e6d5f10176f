"""KMTronic's USB boards, and its RS-485 ones, which have eight relays to a unit."""

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import Coils, Flaws
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, from_bytes, length

_HEADERS = {"rs485": 0, "rs485-header": 2}  # bytes before the states; the sources disagree


class Kmtronic(Protocol):
    gap_s = 0.05
    status_forms = ("bank", "single", *_HEADERS)

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._form = board.status or ("single" if self.channels <= 2 else "bank")
        self.addressed = self._form in (*_HEADERS, "silent")

    def switch(self, channel: int, on: bool) -> Request:
        return Request(bytes([0xFF, 8 * (self.board.unit - 1) + channel + 1, on]))

    def read(self) -> list[Request]:
        if self._form == "single":
            return [_read_one(channel) for channel in range(self.channels)]
        header = _HEADERS.get(self._form, 0)
        command, count = (0xA0 + self.board.unit, 8) if self.addressed else (0x09, self.channels)
        frame = bytes([0xFF, command, 0])
        return [
            Request(frame, length(header + count), lambda reply: from_bytes(reply[header:], self.channels))
        ]

    def flaws(self) -> Flaws:
        yield from super().flaws()
        if self.board.unit > (15 if self.addressed else 1):
            yield "unit", 'should be 1, or up to 15 with status = "rs485" or "rs485-header".'


def _read_one(channel: int) -> Request:
    head = bytes([0xFF, channel + 1])

    def decode(reply: bytes) -> Coils:
        if reply[:3] not in (head + b"\0", head + b"\1"):
            raise BadReply(reply)
        return {channel: bool(reply[2])}

    return Request(head + b"\x03", length(3), decode)
