"""The relay boards and what is wired to them: all that `ctl off` needs to know."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from chargectl.config.section import Count, Id, Lowercase, Section

Seconds = Annotated[float, Field(ge=0, le=60)]


class Board(Section):
    """A `[[boards]]` entry. A setting left as None takes the driver's default."""

    id: Id
    driver: Annotated[str, Lowercase]
    port: str | None = None
    channels: Annotated[int, Field(ge=1, le=1968)] = 8
    unit: Annotated[int, Field(ge=1, le=255)] = 1
    baud: Annotated[int, Field(ge=300, le=4_000_000)] | None = None
    parity: Annotated[Literal["none", "even", "odd"], Lowercase] = "none"
    stop_bits: Literal[1, 2] | None = None
    timeout_s: Annotated[float, Field(gt=0, le=10)] = 0.2
    gap_s: Seconds | None = None
    settle_s: Seconds = 0.0
    echo: bool = False
    inverted: bool = False
    status: Annotated[str, Lowercase] | None = None
    bank_write: bool | None = None
    upper_case: bool = False
    lease_s: Annotated[float, Field(ge=0.5, le=3276.7)] | None = None
    max_on: Count | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def has_real_port(self) -> bool:
        """Any other name is taken for a link to an emulator."""
        return self.port is not None and ("://" in self.port or self.port.startswith("/dev/"))


@dataclass(frozen=True)
class Wiring:
    """A board, and for each of its channels whether power flows while the coil is released."""

    board: Board
    inverted: tuple[bool, ...]
    read_back: bool = False  # an earlier run has read its state, so silence is a fault

    @classmethod
    def of(cls, board: Board, overrides: dict[int, bool]) -> "Wiring":
        return cls(board, tuple(overrides.get(n, board.inverted) for n in range(1, board.channels + 1)))
