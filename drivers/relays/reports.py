"""All that boards tell the rest of the program: a report of their state, and the outcome of an off."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

NOT_YET = "it has not confirmed yet"


@dataclass(frozen=True)
class OffOutcome:
    """`unconfirmed` is an off that was written to a board with no read-back."""

    state: Literal["confirmed", "unconfirmed", "failed"]
    reason: str | None = None  # why it failed, with the cure
    keeps_coming_on: bool = False  # if so, even an off that reads back proves nothing

    @property
    def failed(self) -> bool:
        return self.state == "failed"


@dataclass(frozen=True)
class Report:
    """Power by channel, None where it is unknown. `serial` numbers the last command that the board got."""

    board: str
    serial: int
    power: tuple[bool | None, ...]
    failed: tuple[bool, ...]
    at: float
    settled: bool  # nothing is left to do about that command
    read_back: bool  # it has given its state, in this run or an earlier one
    sweeps: int = 0  # the number of the last sweep that was asked of it
    fault: str | None = None
    dropped: tuple[
        int, ...
    ] = ()  # the channels that have gone off unbidden, and wait for an off and a new on
    came_on: tuple[int, ...] = ()  # the channels that have just been found on, though nobody told them to be
    came_on_lately: tuple[int, ...] = ()  # those that did so once, and are off and in use again
    keeps_coming_on: bool = False
    locked: bool = False
    step_relays: frozenset[int] = frozenset()  # channels that hold a phase step, and so give no power
    sent_steps: Mapping[int, int] = field(default_factory=dict)  # the confirmed phase steps, by channel

    @property
    def off(self) -> bool:
        harmless = () if self.fault else self.step_relays
        return all(on is False or channel in harmless for channel, on in enumerate(self.power))

    @property
    def off_outcome(self) -> OffOutcome:
        """This report as the answer to an off."""
        if not self.off:
            return OffOutcome("failed", self.fault or NOT_YET, self.keeps_coming_on)
        return OffOutcome("confirmed" if self.read_back else "unconfirmed")
