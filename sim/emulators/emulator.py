"""What every emulated board has: coils with timers, and on a wire, bytes that wait to become a command."""

from abc import ABC, abstractmethod

from chargectl.config.boards import Board
from chargectl.config.switches import DEGREES, STEP

_TORN_AFTER_S = 0.05  # After this much silence, a half-received binary frame is dropped.
_MOST_WAITING = 4096  # bytes


class EmulatedBoard:
    def __init__(self, board: Board) -> None:
        self.board, self.channels = board, board.channels
        self.coils = [False] * board.channels
        self.stuck: set[int] = set()  # channels, from 0, that no command moves
        self.phases: dict[int, dict[str, str]] = {}  # what each channel's radio was last told, by placeholder
        self.now = 0.0
        # Nobody has confirmed what a second pulse does to a running one: it "restarts" or is "ignored".
        self.renewal = board.options.get("renewal", "restarts")
        self._off_at: dict[int, float] = {}

    def tick(self, now: float) -> None:
        self.now = now
        for channel in [channel for channel, at in self._off_at.items() if at <= now]:
            self.switch(channel, False)

    def switch(self, channel: int, on: bool) -> None:
        self._off_at.pop(channel, None)
        if 0 <= channel < self.channels and channel not in self.stuck:
            self.coils[channel] = on

    def switch_on_for(self, channel: int, seconds: float | None) -> None:
        """With no time given, it stays on."""
        if not seconds:
            self.switch(channel, True)
        elif self.renewal == "restarts" or channel not in self._off_at:
            self.switch(channel, True)
            self._off_at[channel] = self.now + seconds

    def step(self, channel: int, count: int) -> int:
        """The phase step of a channel's radio, which has `count` of them."""
        told = self.phases.get(channel, {})
        return round(float(told[DEGREES]) * count / 360 if DEGREES in told else float(told.get(STEP, 0)))

    @property
    def mask(self) -> int:
        return sum(on << channel for channel, on in enumerate(self.coils))

    def switch_mask(self, mask: int) -> None:
        for channel in range(self.channels):
            self.switch(channel, bool(mask >> channel & 1))


class Emulator(EmulatedBoard, ABC):
    forgets_torn_frames = True

    def __init__(self, board: Board) -> None:
        super().__init__(board)
        self._buffer, self._heard_at = b"", 0.0

    @abstractmethod
    def take(self, data: bytes) -> tuple[int, bytes]:
        """Carry out the first command. Returns its length (0 if more must come) and the reply."""

    def feed(self, data: bytes, now: float) -> bytes:
        self.tick(now)
        if self.forgets_torn_frames and now - self._heard_at > _TORN_AFTER_S:
            self._buffer = b""
        self._buffer, self._heard_at, replies = self._buffer[-_MOST_WAITING:] + data, now, b""
        while self._buffer and (taken := self.take(self._buffer))[0]:
            self._buffer, replies = self._buffer[taken[0] :], replies + taken[1]
        return replies
