"""Everything that can happen to the core. Times are seconds on the caller's clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from chargectl.controller.core.closures import Closure
from chargectl.controller.core.messages import Proposal


class Reading(NamedTuple):
    sensor: int
    joules: float
    at: float


@dataclass(frozen=True)
class ReadingsHeard:
    """Fresh readings, at most one for each sensor."""

    readings: Sequence[Reading]


@dataclass(frozen=True)
class BoardReport:
    """What a board says of its chargers, in the file's order, after the command with that serial number."""

    board: int
    serial: int
    states: Sequence[int]  # ON, OFF or UNKNOWN
    failed: Sequence[bool]
    at: float
    steps: Sequence[int] = ()  # the phase steps that it holds; UNKNOWN_STEP, or empty, if it is unsure
    dropped: Sequence[int] = ()  # the places in `states` of relays that have opened, though commanded on


@dataclass(frozen=True)
class Conditions:
    stopped: bool  # by an operator
    connected: bool  # to the broker
    leader: bool  # no other daemon may be driving the boards


@dataclass(frozen=True)
class Hold:
    """With `on` false, `until` is the end of the last inhibit that covers the charger."""

    charger: int
    on: bool
    until: float
    at: float = -math.inf  # when a hold-on is given, since it yields to any inhibit that is in force then


@dataclass(frozen=True)
class Closing:
    """All the off hours of the coming days, and the inputs that inhibit. It replaces the last such list."""

    closures: Sequence[Closure]


@dataclass(frozen=True)
class PlanningBegan:
    """The readings so far become observations, which `Core.situation` then passes on."""

    boundary: float


@dataclass(frozen=True)
class PeriodBegan:
    """With no proposal, everything is off for the period."""

    at: float
    proposal: Proposal | None


@dataclass(frozen=True)
class Tick:
    """Time has passed, or something else has happened: the command is brought up to date."""

    at: float


@dataclass(frozen=True)
class Lapse:
    """The controller did not run between these times, so the boards may have switched off by themselves."""

    since: float
    at: float


@dataclass(frozen=True)
class Mistimed:
    """Readings up to this time may have waited so long on their way that nothing can be learned from them."""

    until: float


Event = (
    ReadingsHeard
    | BoardReport
    | Conditions
    | Hold
    | Closing
    | PlanningBegan
    | PeriodBegan
    | Tick
    | Lapse
    | Mistimed
)
