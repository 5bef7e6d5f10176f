"""LCUS-1, 2, 4 and 8, whose firmware reports its state in one of four forms."""

import re

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import Coils
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, from_bytes, length

_LINE = re.compile(rb"CH(\d{1,2}) *: *(ON|OFF)", re.IGNORECASE)
_QUERY = 0x05
_SILENCES = 2  # After this many unanswered queries, we believe that the firmware has no status.


def _frame(channel: int, operation: int) -> bytes:
    body = bytes([0xA0, channel + 1, operation])
    return body + bytes([sum(body) & 0xFF])


class Lcus(Protocol):
    """`auto` asks with FF, which is harmless. What plain firmware makes of `extended` is unknown."""

    gap_s = 0.1
    most_channels = 16
    status_forms = ("auto", "text", "binary", "extended")

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._form, self._silences = board.status or "auto", 0
        self._may_lack_status = self._form == "auto"

    def switch(self, channel: int, on: bool) -> Request:
        return Request(_frame(channel, on))

    def read(self) -> list[Request]:
        if self._form == "extended":
            return [_query(channel) for channel in range(self.channels)]
        if self._silences >= _SILENCES:
            return []
        return [Request(b"\xff", self._whole, self._decode, optional=self._may_lack_status)]

    def expect_status(self) -> None:
        self._may_lack_status = False

    def resynchronise(self) -> list[Request]:
        self._silences = 0  # it may be another board now
        return []

    def _whole(self, reply: bytes) -> bool:
        if reply[:1] in (b"\0", b"\1"):
            return len(reply) >= self.channels
        return len(_LINE.findall(reply)) >= self.channels

    def _decode(self, reply: bytes) -> Coils:
        if not reply:
            self._silences += 1
            return {}
        form = "binary" if reply[0] in (0, 1) else "text"
        if form == "binary":
            coils = from_bytes(reply, self.channels)
        else:
            lines = {int(number) - 1: state.upper() == b"ON" for number, state in _LINE.findall(reply)}
            coils = {channel: lines[channel] for channel in range(self.channels) if channel in lines}
        if len(coils) < self.channels or self._form not in ("auto", form):
            raise BadReply(reply)
        self._form, self._may_lack_status = form, False
        return coils


def _query(channel: int) -> Request:
    def decode(reply: bytes) -> Coils:
        if reply[:4] not in (_frame(channel, 0), _frame(channel, 1)):
            raise BadReply(reply)
        return {channel: bool(reply[2])}

    return Request(_frame(channel, _QUERY), length(4), decode)
