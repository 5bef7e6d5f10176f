"""Which end of a Modbus mask comes first. The standard says the lowest byte, and Waveshare the highest."""

from collections.abc import Sequence
from typing import Literal

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils
from chargectl.drivers.relays.protocol import from_mask, to_mask

_BYTE_ORDERS: dict[str, Literal["little", "big"]] = {"low-first": "little", "high-first": "big"}


class MaskOrder:
    """Reads show their order once single coils have made a pattern that differs between the two.

    Writes cannot show theirs without the risk of closing a wrong relay, and it need not be that of reads.
    So a mask is written only if no order could change it, or in the `mask_order` that the file vouches for.
    """

    def __init__(self, board: Board) -> None:
        self._board, self.size = board, (board.channels + 7) // 8
        self.written: Coils = {}  # as the board has acknowledged
        self._found: str | None = None

    def encode(self, coils: Sequence[bool]) -> bytes | None:
        """None if these states have to go out coil by coil."""
        mask, stated = to_mask(coils), self._board.mask_order
        if self.size == 1 or mask in (0, 256**self.size - 1):
            return mask.to_bytes(self.size)
        if stated and (stated == self._found or self._board.status == "silent"):
            return mask.to_bytes(self.size, _BYTE_ORDERS[stated])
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
        if not wrong[best] and wrong[other]:
            self._learn(best)
        if not self._found and len(wrong[best]) == len(wrong[other]):
            suspects = sorted({channel + 1 for channel in wrong[best][:1] + wrong[other][:1]})
            raise BoardError(
                f"channel {' or '.join(map(str, suspects))} is not as it was told to be",
                "It may be on, so cut that charger's power by hand. Check `inverted` and the relay",
            )
        return readings[self._found or best]

    def findings(self) -> str | None:
        if self._found is None:
            return None
        end = "lowest" if self._found == "low-first" else "highest"
        return f'single coils show that its masks are read {end} byte first ("{self._found}")'

    def _learn(self, order: str) -> None:
        if self._found not in (None, order):
            cure = "Remove `mask_order`" if self._board.mask_order else "See whether the board was replaced"
            raise BoardError("its masks do not keep to one order of bytes", cure)
        if self._board.mask_order not in (None, order):
            cure = "Correct `mask_order`, or remove it"
            raise BoardError(f'single coils show that its masks are "{order}"', cure)
        self._found = order
