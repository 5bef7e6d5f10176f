"""A Modbus coil board, on RTU or TCP, and Waveshare's with its timers."""

from typing import Literal

from chargectl.config.boards import Board
from chargectl.sim.emulators.emulator import Emulator

_BAD_FUNCTION, _BAD_ADDRESS, _BAD_VALUE = 1, 2, 3
_ORDERS: dict[str, Literal["little", "big"]] = {"low-first": "little", "high-first": "big"}


def _crc_step(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 * (value & 1)
    return value


_CRC_TABLE = [_crc_step(byte) for byte in range(256)]


def _crc(data: bytes) -> int:
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value


class ModbusEmulator(Emulator):
    """Its `options` are `read_order`, `write_order`, `first_coil`, and the functions that it `refuses`."""

    usual_order = "low-first"

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        order = board.mask_order or self.usual_order
        self.read_order = board.options.get("read_order", order)
        self.write_order = board.options.get("write_order", order)
        self.first_coil = board.options.get("first_coil", board.first_coil)
        self.refuses = board.options.get("refuses", [])

    def take(self, data: bytes) -> tuple[int, bytes]:
        if self.board.is_modbus_tcp:
            if len(data) < 12 or len(data) < (size := 6 + max(6, int.from_bytes(data[4:6]))):
                return 0, b""
            reply = self._reply(data[6:size])
            return size, reply and data[:4] + len(reply).to_bytes(2) + reply
        if len(data) < 8 or len(data) < (size := 9 + data[6] if data[1] == 0x0F else 8):
            return 0, b""
        if _crc(data[:size]):
            return 1, b""
        reply = self._reply(data[: size - 2])
        return size, reply and reply + _crc(reply).to_bytes(2, "little")

    def _reply(self, body: bytes) -> bytes:
        if body[0] != self.board.unit:
            return b""
        address = int.from_bytes(body[2:4]) - self.first_coil
        answer = self._answer(body[1], address, int.from_bytes(body[4:6]), body[7:])
        if isinstance(answer, int):
            return bytes([body[0], body[1] | 0x80, answer])
        return body[:6] if answer is None else body[:2] + answer

    def _answer(self, function: int, address: int, value: int, data: bytes) -> bytes | int | None:
        """The reply's data, an exception code, or None to repeat the request's head."""
        if function not in (0x01, 0x05, 0x0F) or function in self.refuses:
            return _BAD_FUNCTION
        if function == 0x05:
            return self.write_coil(address, value)
        if not 0 <= address <= self.channels - value:
            return _BAD_ADDRESS
        if function == 0x01:
            size = (value + 7) // 8
            mask = self.mask >> address & (1 << value) - 1
            return bytes([size]) + mask.to_bytes(size, _ORDERS[self.read_order])
        mask = int.from_bytes(data, _ORDERS[self.write_order])
        for offset in range(value):
            self.switch(address + offset, bool(mask >> offset & 1))
        return None

    def write_coil(self, address: int, value: int) -> int | None:
        if not 0 <= address < self.channels:
            return _BAD_ADDRESS
        if value not in (0, 0xFF00):
            return _BAD_VALUE
        self.switch(address, bool(value))
        return None


class WaveshareEmulator(ModbusEmulator):
    """A capture of the 32-channel board shows the highest byte of a mask first."""

    usual_order = "high-first"

    def write_coil(self, address: int, value: int) -> int | None:
        channel = address - 0x0200
        if address == 0x00FF and value in (0, 0xFF00):
            self.switch_mask(-bool(value))
        elif not 0 <= channel < self.channels:
            return super().write_coil(address, value)
        elif not 1 <= value <= 0x7FFF:
            return _BAD_VALUE
        else:
            self.switch_on_for(channel, value / 10)
        return None
