"""The one interface of a board, whatever carries its commands. Channels count from 0."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from chargectl.config.boards import Board
from chargectl.drivers import clock

Coils = dict[int, bool]  # by channel
Flaws = Iterator[tuple[str, str]]  # a key of the board, and what is wrong with it


class BoardError(Exception):
    """The board misbehaved, and is tried again. The text says how, and `cure` what to check."""

    cure = ""

    def __init__(self, text: str = "", cure: str = "") -> None:
        super().__init__(text)
        self.cure = cure or self.cure


class PortError(BoardError):
    """The way to the board cannot be opened, or has failed, so another try now would be of no use."""


class UnsafeSetting(PortError):
    """The device is set up to switch on by itself, so it is not used."""


class PortLocked(PortError):
    """Another program has the port."""


class Driver(ABC):
    """Only `switch` is required. Methods may block for the board's `timeout_s`, and raise BoardError.

    Creating a driver does no I/O. Its caller sweeps, retries, compares and renews leases.
    """

    exchange_s = 0.1  # about how long one command takes
    poll_s = 1.0  # the time between reads while nothing changes
    advice = "Check the board"  # the cure that is shown for a fault that names none

    def __init__(self, board: Board) -> None:
        self.board = board

    @abstractmethod
    def switch(self, channel: int, on: bool) -> None: ...

    @property
    def reads_back(self) -> bool:
        return False

    def read(self) -> Iterator[Coils]:
        """Yield what each exchange shows, so that an off can go out between two of them."""
        yield from ()

    @property
    def confirms(self) -> bool:
        """False if `read` gives only the last state that it heard, which may add doubt and proves nothing."""
        return True

    @property
    def echo_s(self) -> float:
        """For how long after a command a state that agrees with it may be only the command's echo."""
        return 0.0

    @property
    def has_timer(self) -> bool:
        return False

    def pulse(self, channel: int, seconds: float) -> None:
        """On now, and off by the board's own timer."""
        raise NotImplementedError

    def trial_pulse_s(self) -> float:
        """How long a pulse selftest should try."""
        return 1.0

    def set_step(self, channel: int, step: int, count: int) -> None:
        """Set a radio's phase to `step` of `count`. It returns only once that is confirmed, if it can be."""
        raise NotImplementedError

    def takes_mask(self, coils: Sequence[bool]) -> bool:
        """Whether `switch_all` can set these states with one command."""
        return False

    def switch_all(self, coils: Sequence[bool]) -> None:
        raise NotImplementedError

    def connect(self) -> int:
        """Called before each exchange. A new number means that it may be another board, which is swept."""
        return 0

    def close(self) -> None:  # noqa: B027
        """Release whatever `connect` took."""

    def resynchronise(self) -> None:  # noqa: B027
        """Before a sweep: forget what was assumed of the board, and end any half-sent command."""

    def expect_status(self) -> None:  # noqa: B027
        """An earlier run has read this board, so silence is a fault, not firmware with no read-back."""

    def free_at(self) -> float:
        """When the next command may go out."""
        return 0.0

    def switched_at(self) -> float:
        """When the command that has just returned took effect."""
        return clock.now()

    def findings(self) -> str | None:
        """What has been found out about the board, for selftest to tell."""
        return None

    def flaws(self) -> Flaws:
        """Each setting that this driver cannot honour, and what to do about it."""
        yield from ()
