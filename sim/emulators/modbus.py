"""A Modbus RTU coil board, and Waveshare's with its timers."""

from typing import Literal

from chargectl.config.boards import Board
from chargectl.sim.emulators.emulator import Emulator

_BAD_FUNCTION, _BAD_ADDRESS, _BAD_VALUE = 1, 2, 3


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


class Modbus(Emulator):
    def take(self, data: bytes) -> tuple[int, bytes]:
        if len(data) < 8 or len(data) < (size := 9 + data[6] if data[1] == 0x0F else 8):
            return 0, b""
        if _crc(data[:size]):
            return 1, b""
        if data[0] != self.board.unit:
            return size, b""
        answer = self._answer(
            data[1], int.from_bytes(data[2:4]), int.from_bytes(data[4:6]), data[7 : size - 2]
        )
        if isinstance(answer, int):
            reply = bytes([data[0], data[1] | 0x80, answer])
        else:
            reply = data[:6] if answer is None else data[:2] + answer
        return size, reply + _crc(reply).to_bytes(2, "little")

    def _answer(self, function: int, address: int, value: int, data: bytes) -> bytes | int | None:
        """The reply's data, an exception code, or None to repeat the request's head."""
        if function == 0x05:
            return self.write_coil(address, value)
        if function not in (0x01, 0x0F):
            return _BAD_FUNCTION
        if address + value > self.channels:
            return _BAD_ADDRESS
        if function == 0x01:
            size = (value + 7) // 8
            return bytes([size]) + (self.mask >> address & (1 << value) - 1).to_bytes(size, "little")
        for offset in range(value):
            self.switch(address + offset, bool(int.from_bytes(data, "little") >> offset & 1))
        return None

    def write_coil(self, address: int, value: int) -> int | None:
        if address >= self.channels:
            return _BAD_ADDRESS
        if value not in (0, 0xFF00):
            return _BAD_VALUE
        self.switch(address, bool(value))
        return None


class Waveshare(Modbus):
    """Nobody has confirmed what a second pulse does to a running one, so `renewal` picks."""

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self.renewal: Literal["restarts", "ignored"] = board.options.get("renewal", "restarts")
        self._off_at: dict[int, float] = {}

    def write_coil(self, address: int, value: int) -> int | None:
        channel = address - 0x0200
        if address == 0x00FF and value in (0, 0xFF00):
            self.switch_mask(-bool(value))
        elif not 0 <= channel < self.channels:
            return super().write_coil(address, value)
        elif not 1 <= value <= 0x7FFF:
            return _BAD_VALUE
        elif self.renewal == "restarts" or channel not in self._off_at:
            self.switch(channel, True)
            self._off_at[channel] = self.now + value / 10
        return None

    def switch(self, channel: int, on: bool) -> None:
        super().switch(channel, on)
        self._off_at.pop(channel, None)

    def tick(self, now: float) -> None:
        super().tick(now)
        for channel in [channel for channel, at in self._off_at.items() if at <= now]:
            self.switch(channel, False)
