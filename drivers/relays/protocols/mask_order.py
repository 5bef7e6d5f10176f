"""Which end of a Modbus mask comes first. The standard says the lowest byte, and Waveshare the highest."""

from collections.abc import Sequence
from typing import Literal

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils
from chargectl.drivers.relays.protocol import from_mask, to_mask

_BYTE_ORDERS: dict[str, Literal["little", "big"]] = {"low-first": "little", "high-first": "big"}


class MaskOrder:
    """A wrong order would close a wrong relay, so a mask is written only in an order that is stated.

    Even that waits until reads have borne it out, which they do once single coils have made a pattern that
    differs between the two orders.
    """

    def __init__(self, board: Board) -> None:
        self._board, self.size = board, (board.channels + 7) // 8
        self.written: Coils = {}  # as the board has acknowledged
        self._found: str | None = None  # the order of reads

    def encode(self, coils: Sequence[bool]) -> bytes | None:
        """None if these states have to go out coil by coil."""
        mask = to_mask(coils)
        if self.size == 1 or mask in (0, 256**self.size - 1):
            return mask.to_bytes(self.size)
        if self._board.mask_order and (self._found or self._board.status == "silent"):
            return mask.to_bytes(self.size, _BYTE_ORDERS[self._board.mask_order])
        return None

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
        return f'single coils show that its masks are read {end} byte first: mask_order = "{self._found}"'

    def _learn(self, order: str) -> None:
        if self._board.mask_order not in (None, order):
            cure = "Correct `mask_order`, or remove it"
            raise BoardError(f'single coils show that its masks are "{order}"', cure)
        self._found = order
