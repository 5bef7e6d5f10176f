"""Denkovi's 16-channel USB board with a virtual COM port. Relay 1 is the top bit of a mask."""

from collections.abc import Sequence

from chargectl.drivers.relays.driver import Coils
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, length


class Denkovi(Protocol):
    gap_s = 0.05
    most_channels = 16

    def switch(self, channel: int, on: bool) -> Request:
        return _command(b"%02d%b//" % (channel + 1, b"+" if on else b"-"))

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        if not any(coils):
            return _command(b"off//")
        mask = sum(on << 15 - channel for channel, on in enumerate(coils))
        return None if self.board.bank_write is False else _command(b"x%b//" % mask.to_bytes(2))

    def read(self) -> list[Request]:
        return [Request(b"ask//", length(2), self._decode)]

    def _decode(self, reply: bytes) -> Coils:
        if len(reply) != 2:
            raise BadReply(reply)
        return {channel: bool(int.from_bytes(reply) >> 15 - channel & 1) for channel in range(self.channels)}


def _command(frame: bytes) -> Request:
    """Only the reply's length is known. It must be consumed, or it would be taken for a status."""
    return Request(frame, length(len(frame)))
