"""Modbus RTU coils."""

import struct
from collections.abc import Callable, Sequence

from chargectl.config.boards import Board
from chargectl.drivers.relays.protocol import BadReply, Coils, Protocol, Request, from_mask, to_mask

_READ_COILS, _WRITE_COIL, _WRITE_COILS = 0x01, 0x05, 0x0F
_EXCEPTIONS = {
    1: "it lacks this function; try bank_write = false",
    2: "it has no such coil; check `channels`",
    3: "it does not take this value; check `channels` and the driver",
}


def with_crc(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return body + crc.to_bytes(2, "little")


class Modbus(Protocol):
    most_channels = 1968
    addressed = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self.gap_s = max(3.5 * 11 / (board.baud or self.baud), 0.00175)  # the standard's 3.5 characters
        self._mask_bytes = (self.channels + 7) // 8

    def switch(self, channel: int, on: bool) -> Request:
        return self.write_coil(channel, 0xFF00 * on)

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        if self.board.bank_write is False:
            return None
        head = struct.pack(">BBHH", self.board.unit, _WRITE_COILS, 0, self.channels)
        mask = to_mask(coils).to_bytes(self._mask_bytes, "little")
        return _request(head + bytes([self._mask_bytes]) + mask, head, 8)

    def read(self) -> list[Request]:
        """Always the whole bank from address 0, since many boards cannot report a single coil."""
        body = struct.pack(">BBHH", self.board.unit, _READ_COILS, 0, self.channels)
        head = bytes([self.board.unit, _READ_COILS, self._mask_bytes])
        return [_request(body, head, 5 + self._mask_bytes, self._coils)]

    def write_coil(self, address: int, value: int) -> Request:
        body = struct.pack(">BBHH", self.board.unit, _WRITE_COIL, address, value)
        return _request(body, body, 8)

    def _coils(self, data: bytes) -> Coils:
        return from_mask(int.from_bytes(data, "little"), self.channels)


def _request(
    body: bytes, head: bytes, size: int, coils: Callable[[bytes], Coils] = lambda data: {}
) -> Request:
    """The reply must be `size` bytes that start with `head`, or an exception."""
    refusal = bytes([body[0], body[1] | 0x80])

    def whole(reply: bytes) -> bool:
        return len(reply) >= (5 if reply.startswith(refusal) else size)

    def decode(reply: bytes) -> Coils:
        if reply.startswith(refusal) and len(reply) >= 5 and with_crc(reply[:3]) == reply[:5]:
            raise BadReply(reply, f"a refusal: {_EXCEPTIONS.get(reply[2], f'Modbus exception {reply[2]}')}")
        if not reply.startswith(head) or with_crc(reply[: size - 2]) != reply[:size]:
            raise BadReply(reply)
        return coils(reply[len(head) : size - 2])

    return Request(with_crc(body), whole, decode)
