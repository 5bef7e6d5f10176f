"""Numato Lab's USB relays with the classic command set."""

import re
from collections.abc import Callable, Sequence

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import Coils
from chargectl.drivers.relays.protocol import BadReply, Protocol, Request, from_mask, to_mask

_NAMES = "0123456789ABCDEFGHIJKLMNOPQRSTUV"


class Numato(Protocol):
    most_channels = 64
    status_forms = ("bank", "single")

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        has_masks = self.channels >= 8  # smaller boards may lack readall and writeall
        self._writes_bank = has_masks if board.bank_write is None else board.bank_write
        self._reads_bank = board.status == "bank" or (has_masks and board.status != "single")

    def switch(self, channel: int, on: bool) -> Request:
        return _command(f"relay {'on' if on else 'off'} {self._name(channel)}")

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        if not self._writes_bank:
            return None
        digits = next(width for width in (2, 4, 8, 16) if 4 * width >= self.channels)
        mask = f"{to_mask(coils):0{digits}x}"
        return _command(f"relay writeall {mask.upper() if self.board.upper_case else mask}")

    def read(self) -> list[Request]:
        if self._reads_bank:
            pattern = rb"[0-9a-fA-F]{%d,16}" % -(-self.channels // 4)
            return [_command("relay readall", pattern, lambda mask: from_mask(int(mask, 16), self.channels))]
        return [self._read_one(channel) for channel in range(self.channels)]

    def resynchronise(self) -> list[Request]:
        return [Request(b"\r", _prompted, optional=True)]

    def _read_one(self, channel: int) -> Request:
        return _command(f"relay read {self._name(channel)}", b"on|off", lambda word: {channel: word == b"on"})

    def _name(self, channel: int) -> str:
        return f"{channel:02}" if self.channels > len(_NAMES) else _NAMES[channel]


def _prompted(reply: bytes) -> bool:
    return b">" in reply


def _command(text: str, result: bytes = b"", coils: Callable[[bytes], Coils] = lambda result: {}) -> Request:
    """The board repeats the text, then gives a result that matches the pattern, then its prompt."""

    def decode(reply: bytes) -> Coils:
        match = re.fullmatch(rb"%b *(%b) *>" % (text.encode(), result), reply.translate(None, b"\r\n"))
        if not match:
            raise BadReply(reply)
        return coils(match[1])

    return Request(f"{text}\r".encode(), _prompted, decode)
