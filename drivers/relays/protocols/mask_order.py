"""Which end of a Modbus mask comes first. The standard says the lowest byte, and Waveshare the highest."""

from collections.abc import Sequence
from typing import Literal

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils
from chargectl.drivers.relays.protocol import from_mask, to_mask

_BYTE_ORDERS: dict[str, Literal["little", "big"]] = {"low-first": "little", "high-first": "big"}


class MaskOrder:
    """Finds out a board's order of bytes, for reads and for writes.

    Reads show their order once single coils have made a pattern that differs between the two orders. Writes
    need not use the same order, and a wrong guess would close a wrong relay. So, until a trial has shown
    their order or the testbed file states it, only a mask that is the same in both orders is written.
    """

    def __init__(self, board: Board) -> None:
        self._board, self.size = board, (board.channels + 7) // 8
        self.written: Coils = {}  # as the board has acknowledged
        self._found: str | None = None  # the order of reads
        self._writes_reversed: bool | None = None  # whether writes use the opposite order to reads

    def encode(self, coils: Sequence[bool]) -> bytes | None:
        """None if these states have to go out coil by coil."""
        mask = to_mask(coils)
        if self.size == 1 or mask in (0, 256**self.size - 1):
            return mask.to_bytes(self.size)
        if self._board.status == "silent" and self._board.mask_order:
            return mask.to_bytes(self.size, _BYTE_ORDERS[self._board.mask_order])
        if self._found and (self._board.mask_order or self._writes_reversed is not None):
            as_read = mask.to_bytes(self.size, _BYTE_ORDERS[self._found])
            return as_read[::-1] if self._writes_reversed else as_read
        return None

    def trial_mask(self, wanted: Sequence[bool]) -> bytes | None:
        """A mask that tells the orders apart, and in either order only moves relays to where they are wanted.

        That takes two channels which swap places between the orders, and which are both about to change
        alike.
        """
        board, now = self._board, self.written
        needed = self._writes_reversed is None and not board.mask_order and board.status != "silent"
        if not needed or len(now) < board.channels:
            return None
        allowed = [{now[c], wanted[c]} if c < board.channels else {False} for c in range(8 * self.size)]
        mirror = [8 * (self.size - 1 - c // 8) + c % 8 for c in range(8 * self.size)]
        common = [allowed[c] & allowed[other] for c, other in enumerate(mirror)]
        telling = [c for c, other in enumerate(mirror) if c < other and len(common[c]) == 2]
        telling = [c for c in telling if now[c] == now[mirror[c]]]
        if not telling or not all(common):
            return None
        coils = [min(states) for states in common]
        coils[telling[0]] = True
        return to_mask(coils).to_bytes(self.size, "little")

    def judge_trial(self, sent: bytes, read: bytes) -> Coils:
        """Learns the order of writes. A read that is neither `sent` nor its reverse teaches nothing."""
        if read in (sent, sent[::-1]):
            self._writes_reversed = read != sent
        return {}

    def decode(self, data: bytes) -> Coils:
        readings = {
            order: from_mask(int.from_bytes(data, byte_order), self._board.channels)
            for order, byte_order in _BYTE_ORDERS.items()
        }
        if readings["low-first"] == readings["high-first"]:
            return readings["low-first"]
        wrong = {
            order: [channel for channel, on in self.written.items() if coils[channel] != on]
            for order, coils in readings.items()
        }
        best, other = sorted(wrong, key=lambda order: len(wrong[order]))
        if not self._found and not wrong[best] and wrong[other]:
            self._learn(best)
        if not self._found and len(wrong[best]) == len(wrong[other]):
            # Nothing tells which of two channels is meant, so both are shown as having disobeyed.
            suspects = {channel: not self.written[channel] for channel in wrong[best] + wrong[other]}
            return readings[best] | suspects
        return readings[self._found or best]

    def findings(self) -> str | None:
        if self._found is None:
            return None
        end = "lowest" if self._found == "low-first" else "highest"
        return f'single coils show that its masks are read {end} byte first ("{self._found}")'

    def _learn(self, order: str) -> None:
        if self._board.mask_order not in (None, order):
            cure = "Correct `mask_order`, or remove it"
            raise BoardError(f'single coils show that its masks are "{order}"', cure)
        self._found = order
