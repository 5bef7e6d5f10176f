"""Modbus coils, in RTU frames or, for a tcp:// port, in those of Modbus TCP.

The body of a frame is the unit, the function and its data.
"""

import struct
from collections.abc import Callable, Sequence
from itertools import count

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import Coils, Flaws
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, line_of
from chargectl.drivers.relays.protocols.mask_order import MaskOrder

_REFUSED = 0x80  # A refusal has this added to its function code.
_REFUSAL_SIZE = 3
_CRC_SIZE = 2
_TCP_HEADER = struct.Struct(">HHH")  # the transaction, the protocol (0), and the body's size
_READ_COILS, _WRITE_COIL, _WRITE_COILS = 0x01, 0x05, 0x0F
_ON = 0xFF00
_NO_SUCH_FUNCTION = 1
_REFUSALS = {
    2: ("it has no such coil", "If its coils start at 1, set first_coil = 1. Otherwise lower `channels`"),
    3: ("it does not take this value", "Check `channels` and the driver"),
    10: ("the gateway has no path to this unit", "Check `unit` and the gateway's settings"),
    11: ("the unit behind the gateway does not answer", "Check `unit` and the gateway's serial line"),
}
_NO_READ_CURE = 'If the board cannot report its coils, set status = "silent"'
_SILENCE_BITS = 3.5 * 11  # The standard asks for 3.5 characters of silence between RTU frames.
_SHORTEST_SILENCE_S = 0.00175
_FLASH_ON = 0x0200  # Waveshare's address for the timed on of its first relay
_FLASH_TICK_S = 0.1


def _with_crc(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return body + crc.to_bytes(_CRC_SIZE, "little")


class Rtu:
    """A leading 00 is skipped: an RS-485 adapter can add one as it changes direction, and no unit is 0."""

    def wrap(self, body: bytes) -> bytes:
        return _with_crc(body)

    def whole(self, reply: bytes, size: int) -> bool:
        reply = reply.lstrip(b"\0")
        return len(reply) >= self._body_size(reply, size) + _CRC_SIZE

    def unwrap(self, frame: bytes, reply: bytes, size: int) -> bytes:
        message = reply.lstrip(b"\0")
        body = message[: self._body_size(message, size)]
        if not message.startswith(_with_crc(body)):
            raise BadReply(reply)
        return body

    def _body_size(self, reply: bytes, expected: int) -> int:
        return _REFUSAL_SIZE if len(reply) > 1 and reply[1] & _REFUSED else expected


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


class Modbus(Protocol):
    most_channels = 1968
    addressed = True
    speaks_tcp = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._framing = Tcp() if board.is_modbus_tcp else Rtu()
        self.gap_s = (
            0.0 if board.is_modbus_tcp else max(_SILENCE_BITS / line_of(self).baud, _SHORTEST_SILENCE_S)
        )
        self._order = MaskOrder(board)
        self._has_mask_write = board.bank_write is not False

    def switch(self, channel: int, on: bool) -> Request:
        return self.write_coil(channel, _ON * on, {channel: on})

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        mask = self._order.encode(coils)
        if mask is None or not self._has_mask_write:
            return None
        return self._write_mask(mask, dict(enumerate(coils)))

    def read(self) -> list[Request]:
        return [self._read_mask(self._order.decode)]

    def resynchronise(self) -> list[Request]:
        self._order = MaskOrder(self.board)  # it may be another board now
        self._has_mask_write = self.board.bank_write is not False
        return []

    def findings(self) -> str | None:
        return self._order.findings()

    def flaws(self) -> Flaws:
        yield from super().flaws()
        if self.board.is_modbus_tcp and self.board.echo:
            yield "echo", "is for serial adapters, and this port is Modbus TCP. Remove it."

    def write_coil(self, address: int, value: int, sets: Coils) -> Request:
        body = struct.pack(">BBHH", self.board.unit, _WRITE_COIL, self.board.first_coil + address, value)
        return self._write(body, body, sets)

    def _write_mask(self, mask: bytes, sets: Coils) -> Request:
        head = struct.pack(">BBHH", self.board.unit, _WRITE_COILS, self.board.first_coil, self.channels)
        return self._write(head + bytes([len(mask)]) + mask, head, sets)

    def _read_mask(self, use: Callable[[bytes], Coils]) -> Request:
        """Reads the whole bank, since many boards cannot report a single coil."""
        body = struct.pack(">BBHH", self.board.unit, _READ_COILS, self.board.first_coil, self.channels)
        head = bytes([self.board.unit, _READ_COILS, self._order.size])
        return self._request(body, head, self._order.size, use)

    def _write(self, body: bytes, head: bytes, sets: Coils) -> Request:
        def acknowledged(data: bytes) -> Coils:
            self._order.written |= sets
            return {}

        return self._request(body, head, 0, acknowledged)

    def _request(self, body: bytes, head: bytes, data_size: int, use: Callable[[bytes], Coils]) -> Request:
        """The reply must be `head` and that much data, or a refusal."""
        frame, size = self._framing.wrap(body), len(head) + data_size

        def decode(reply: bytes) -> Coils:
            answer = self._framing.unwrap(frame, reply, size)
            if len(answer) == 3 and answer[:2] == bytes([body[0], body[1] | _REFUSED]):
                raise self._refusal(reply, function=body[1], code=answer[2])
            if len(answer) != size or not answer.startswith(head):
                raise BadReply(reply)
            return use(answer[len(head) :])

        return Request(frame, lambda reply: self._framing.whole(reply, size), decode)

    def _refusal(self, reply: bytes, function: int, code: int) -> BadReply:
        what, cure = _REFUSALS.get(code, (f"Modbus exception {code}", "See the board's manual"))
        if code == _NO_SUCH_FUNCTION:
            what, cure = f"it lacks function {function}", "Check the driver"
            self._has_mask_write &= function != _WRITE_COILS
        if function == _READ_COILS:
            cure = _NO_READ_CURE if code == _NO_SUCH_FUNCTION else f"{cure}. {_NO_READ_CURE}"
        return BadReply(reply, f"a refusal: {what}", cure)


class Sim(Modbus):
    """Our own emulator, whose order of bytes is known."""

    def __init__(self, board: Board) -> None:
        super().__init__(board.model_copy(update={"mask_order": board.mask_order or "low-first"}))


class Waveshare(Modbus):
    """Waveshare's Modbus RTU Relay, which has a timer for each relay."""

    most_channels = 32

    def pulse(self, channel: int, seconds: float) -> Request:
        return self.write_coil(_FLASH_ON + channel, round(seconds / _FLASH_TICK_S), {channel: True})
