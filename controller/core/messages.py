"""What passes between the core, which keeps the state, and a policy, which says what to ask for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.planners.gaps import Gap
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.memory import Observations
from chargectl.model.limits import SetLimits

HOLD_ON = "a hold-on"


@dataclass(frozen=True, kw_only=True)
class Availability:
    """What may be on in the coming periods."""

    forced: Bools  # held on in the next
    barred: Bools  # in the next, by an inhibit, a failed board or an overcharged store
    resting: Bools  # in the next, for max_on_s or min_dwell_s
    dwell_left: Floats  # the periods until each may come on again; 0 for one that is on
    gaps: tuple[Gap, ...]

    @property
    def is_whole(self) -> bool:
        """Only then can the next period show that a sensor is beyond reach."""
        return not (self.forced | self.barred).any()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """The testbed as it will be at the next boundary. Safe to hand to another thread."""

    period: int
    round_period: int  # how many periods of this round are over
    halted: bool  # nothing can be switched on, so nothing need be planned
    observations: list[Observations]

    stored: Floats  # joules, as estimated; NaN for a sensor with no reading
    surely_stored: Floats  # the same, less one standard deviation of the harvest since the reading
    top: Floats  # joules that count as a whole store under sustain
    ahead_j: Floats  # what each must hold above its floor, for the gaps to come
    missing: Floats  # joules; 0 for a sensor that does not ask
    reading: Floats  # joules
    silence_s: Floats  # since that reading; NaN for a sensor that has not been heard in this run
    drain_w: Floats
    surge_j: Floats  # the largest recent burst of consumption
    asking: Bools
    silent: Bools
    dark: Bools  # those of the silent that are to be woken
    noise_j: Floats  # of a reading, as far as the readings themselves show it
    paused: Bools  # unreachable, and waiting for the next try
    retrying: Bools  # unreachable, and having that try
    given_up: Bools  # for an overload
    in_trouble: Bools  # nearly down, starving, unreachable or given up
    starving: Bools  # they have gained nothing for so long that probes should be tried
    probes: Ints  # how many probes each sensor has had
    probed_last: bool
    blind_periods: Ints | None  # each sensor's since it was last heard; None if this one may not be blind

    outage_periods: int | None  # how long no charger has had any effect; 0 while that is suspected; else None
    on: Bools
    steps: Ints  # the phase step of each
    steps_locked: Bools  # those that cannot be on in the next period at any other
    limits: SetLimits  # on the chargers that are neither barred nor forced
    availability: Availability

    @property
    def unable_to_probe(self) -> Bools:
        """The chargers that cannot be on at phase step 0 in the next period."""
        return np.asarray(self.availability.resting | (self.steps_locked & (self.steps != 0)))


class Grounds(Enum):
    """Why a policy asks for anything to be on. The interlock checks that it is so."""

    SENSORS_ASK = auto()
    WAKING = auto()
    SCRIPT = auto()  # an operator started a fixed sequence, which needs no telemetry


class Trouble(NamedTuple):
    """Why the planner has no answer for a period."""

    error: str | None = None  # what it raised; None if it was only late


@dataclass(frozen=True, kw_only=True)
class Proposal:
    on: Bools
    by: str  # a planner's name, "probe", "calibrate" or "script"
    steps: Ints | None = None  # each charger's phase step; None for all at 0
    grounds: Grounds = Grounds.SENSORS_ASK
    knowledge: Knowledge | None = None  # what it was planned on, which the core then adopts
    probe_for: int | None = None
    script_row: int | None = None  # from 1
    periods_left: int | None = None
    hopeless: Mapping[int, Shortfall | str] = field(default_factory=dict)  # why each cannot be filled
    given_up: dict[int, Shortfall] | None = None  # the sensors that overload leaves out; None for no change
    ahead_j: Floats | None = None  # what each sensor must hold above its floor, for the gaps to come
    starved_by: Mapping[int, str] | None = None  # the limit, or HOLD_ON, without which each could be served
    trouble: Trouble | None = None
