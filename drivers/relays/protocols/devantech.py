"""Devantech's USB-RLY02, RLY08 and RLY16."""

from collections.abc import Sequence

from chargectl.drivers.relays.driver import Coils
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, from_mask, length, to_mask


class Devantech(Protocol):
    """Masks are off by default: if the mask after `5C` is lost, the next command is taken for it."""

    baud = 19200
    stop_bits = 2

    def switch(self, channel: int, on: bool) -> Request:
        return Request(bytes([(0x65 if on else 0x6F) + channel]))

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        if not any(coils):
            return Request(b"\x6e")
        return Request(bytes([0x5C, to_mask(coils)])) if self.board.bank_write else None

    def read(self) -> list[Request]:
        return [Request(b"\x5b", length(1), self._decode)]

    def resynchronise(self) -> list[Request]:
        """A zero is not a command, but it is the mask for all off if a `5C` is still waiting for one."""
        return [Request(b"\0")]

    def _decode(self, reply: bytes) -> Coils:
        if len(reply) != 1:
            raise BadReply(reply)
        return from_mask(reply[0], self.channels)
