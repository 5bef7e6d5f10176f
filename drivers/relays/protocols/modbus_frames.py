"""The two envelopes of a Modbus message. A body is the unit, the function and its data."""

import struct
from itertools import count

from chargectl.drivers.relays.protocol import BadReply

REFUSED = 0x80  # A refusal has this added to its function code.

_REFUSAL_SIZE = 3
_CRC_SIZE = 2
_TCP_HEADER = struct.Struct(">HHH")  # the transaction, the protocol (0), and the body's size


def with_crc(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return body + crc.to_bytes(_CRC_SIZE, "little")


class Rtu:
    """A leading 00 is skipped: an RS-485 adapter can add one as it changes direction, and no unit is 0."""

    def wrap(self, body: bytes) -> bytes:
        return with_crc(body)

    def whole(self, reply: bytes, size: int) -> bool:
        reply = reply.lstrip(b"\0")
        return len(reply) >= self._body_size(reply, size) + _CRC_SIZE

    def unwrap(self, frame: bytes, reply: bytes, size: int) -> bytes:
        message = reply.lstrip(b"\0")
        body = message[: self._body_size(message, size)]
        if not message.startswith(with_crc(body)):
            raise BadReply(reply)
        return body

    def _body_size(self, reply: bytes, expected: int) -> int:
        return _REFUSAL_SIZE if len(reply) > 1 and reply[1] & REFUSED else expected


class Tcp:
    def __init__(self) -> None:
        self._transactions = count(1)

    def wrap(self, body: bytes) -> bytes:
        return _TCP_HEADER.pack(next(self._transactions) & 0xFFFF, 0, len(body)) + body

    def whole(self, reply: bytes, size: int) -> bool:
        body_size = len(reply) - _TCP_HEADER.size
        return body_size >= 0 and body_size >= min(size, _TCP_HEADER.unpack_from(reply)[2])

    def unwrap(self, frame: bytes, reply: bytes, size: int) -> bytes:
        """The transaction's number tells a late reply to an earlier request from this one's."""
        body = reply[_TCP_HEADER.size :]
        if reply[: _TCP_HEADER.size] != frame[:4] + len(body).to_bytes(2):
            raise BadReply(reply)
        return body
