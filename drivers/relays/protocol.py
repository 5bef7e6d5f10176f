"""What a relay protocol provides: pure functions from coil states to bytes, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from chargectl.config.boards import Board
from chargectl.drivers.relays.driver import BoardError, Coils, Flaws

_SHOWN_BYTES = 24


class BadReply(BoardError):
    """Bytes came back, but not the ones that the protocol promises."""

    def __init__(self, reply: bytes, what: str = "a garbled reply", cure: str = "") -> None:
        super().__init__(f"{what} ({reply[:_SHOWN_BYTES].hex(' ')})", cure)


class Line(NamedTuple):
    baud: int
    parity: str
    stop_bits: int


@dataclass(frozen=True)
class Request:
    """A frame to send. `whole` says when its reply has all come, and `decode` what that shows."""

    frame: bytes
    whole: Callable[[bytes], bool] = lambda reply: True
    decode: Callable[[bytes], Coils] = lambda reply: {}
    optional: bool = False  # silence is an answer too


class Protocol(ABC):
    """Only `switch` is required. The class attributes are defaults for the board's settings."""

    baud = 9600
    stop_bits = 1
    gap_s = 0.0
    most_channels = 8
    status_forms: tuple[str, ...] = ()  # the values of `status` besides "silent", which is always allowed
    addressed = False  # whether several units can share a port
    speaks_tcp = False  # whether it has frames for a tcp:// port

    def __init__(self, board: Board) -> None:
        self.board, self.channels = board, board.channels

    @property
    def chosen_gap_s(self) -> float:
        return self.gap_s if self.board.gap_s is None else self.board.gap_s

    @abstractmethod
    def switch(self, channel: int, on: bool) -> Request: ...

    def switch_all(self, coils: Sequence[bool]) -> Request | None:
        """The whole bank in one write, if the board can do that for these states."""
        return None

    def pulse(self, channel: int, seconds: float) -> Request | None:
        """On now, and off by the board's own timer."""
        return None

    def read(self) -> list[Request]:
        """Requests whose replies together show every coil. None at all means no read-back."""
        return []

    def resynchronise(self) -> list[Request]:
        """Harmless frames that end whatever half-sent command the board may be holding."""
        return []

    def expect_status(self) -> None:  # noqa: B027
        """An earlier run has read this board, so silence is a fault and no sign of plainer firmware."""

    def findings(self) -> str | None:
        """What has been found out about the board, for selftest to tell."""
        return None

    def flaws(self) -> Flaws:
        """Each setting that this driver cannot honour, and what to do about it."""
        board, forms = self.board, (*self.status_forms, "silent")
        if board.channels > self.most_channels:
            yield "channels", f'a "{board.driver}" board has at most {self.most_channels}. Lower it.'
        if board.status not in (None, *forms):
            yield "status", f"should be one of: {', '.join(forms)}."
        if board.lease_s and not self.pulse(0, board.lease_s):
            yield "lease_s", 'needs a board with a timer, such as "waveshare". Remove it.'
        if board.is_modbus_tcp and not self.speaks_tcp:
            yield (
                "port",
                "is Modbus TCP, which this driver does not speak. For a serial server, use socket://.",
            )
        if board.unit == 0 and not board.is_modbus_tcp:
            yield "unit", "should be 1 or more, since on a serial line 0 addresses every unit."


def line_of(protocol: Protocol) -> Line:
    board = protocol.board
    return Line(board.baud or protocol.baud, board.parity, board.stop_bits or protocol.stop_bits)


def length(count: int) -> Callable[[bytes], bool]:
    return lambda reply: len(reply) >= count


def to_mask(coils: Sequence[bool]) -> int:
    return sum(on << channel for channel, on in enumerate(coils))


def from_mask(mask: int, channels: int) -> Coils:
    return {channel: bool(mask >> channel & 1) for channel in range(channels)}


def from_bytes(reply: bytes, channels: int) -> Coils:
    """One byte for each channel, 00 or 01."""
    if len(reply) < channels or set(reply) - {0, 1}:
        raise BadReply(reply)
    return dict(enumerate(map(bool, reply[:channels])))
