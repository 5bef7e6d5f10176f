"""What a planner is given, and what it returns."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from chargectl.config.schema import Goal, Testbed
from chargectl.controller.planners.gaps import Gap
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.duty import Duty
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

FULL_TOLERANCE = 1e-9  # of the capacity
MAX_PERIODS = 100_000
_UNKNOWN: Any = None  # a default that __post_init__ replaces with an array of the right shape
_ENDLESS_PERIODS = 1e15  # caps a count of periods, so that a float still holds it exactly


@dataclass(frozen=True)
class Deadline:
    """The end of a budget, on a clock that the caller supplies."""

    clock: Callable[[], float]
    end: float

    @classmethod
    def after(cls, seconds: float, clock: Callable[[], float]) -> "Deadline":
        return cls(clock, clock() + seconds)

    def left(self) -> float:
        return self.end - self.clock()

    def passed(self) -> bool:
        return self.left() <= 0

    def share(self, fraction: float) -> "Deadline":
        """A deadline after this fraction of the time that is left."""
        return Deadline.after(max(self.left(), 0) * fraction, self.clock)


NEVER = Deadline(lambda: 0.0, math.inf)
AT_ONCE = Deadline(lambda: 0.0, 0.0)


@dataclass(frozen=True)
class Problem:
    """Under the goal `fill`: give each sensor its `missing` joules in the fewest periods.
    The model's energies are then what a period adds to each store, after the sensor's consumption.

    Under `sustain`: choose the next set, so that no sensor falls below its `floor`.
    The model's energies are then all that is harvested.
    """

    model: Model
    missing: Floats
    capacity: Floats
    eirp_w: Floats
    limits: SetLimits
    on: Bools  # the set of the period before
    budget_s: float = 1.0
    period: int = 0  # how many periods of this round are over
    seed: int = 0
    max_periods: int = MAX_PERIODS
    next_only: bool = False  # only the first period will be used, and then the planner is asked again
    _: KW_ONLY
    goal: Goal = "fill"
    # Each of these has an entry for each sensor, and is NaN where it is not known.
    stored: Floats = _UNKNOWN  # joules
    floor: Floats = _UNKNOWN  # joules; a sensor that holds less is down
    consumption: Floats = _UNKNOWN  # joules a period
    sensor_positions: Floats = _UNKNOWN  # M x 3, in metres
    charger_positions: Floats = _UNKNOWN  # N x 3
    resting: Bools = _UNKNOWN  # the chargers that may not be on in the next period
    charger_ids: tuple[str, ...] = ()
    sensor_ids: tuple[str, ...] = ()
    duty: float = 1.0  # the largest share of periods that max_on_s and min_dwell_s leave a charger
    # `limits`, `model`, `missing` and, under sustain, `floor` already allow for these two.
    forced: Bools = _UNKNOWN  # the chargers that are held on, and so are part of every set
    gaps: tuple[Gap, ...] = ()  # the inhibits that are in force, or are known to come
    # The problem with nothing barred, forced or needed ahead, if it differs. The long run is judged by this.
    lasting: "Problem | None" = None

    def __post_init__(self) -> None:
        sensors, chargers = len(self.missing), len(self.on)
        for name, shape in (
            ("stored", (sensors,)),
            ("floor", (sensors,)),
            ("consumption", (sensors,)),
            ("sensor_positions", (sensors, 3)),
            ("charger_positions", (chargers, 3)),
        ):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(shape, np.nan))
        for name in ("resting", "forced"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.zeros(chargers, bool))

    @property
    def horizon(self) -> int:
        """How far a planner that goes period by period needs to go."""
        return 1 if self.next_only else self.max_periods

    def short(self, missing: Floats) -> Bools:
        return np.asarray(missing > FULL_TOLERANCE * self.capacity)

    @cached_property
    def asking(self) -> Ints:
        return np.flatnonzero(self.short(self.missing))

    def only(self, sensors: Ints) -> "Problem":
        if np.array_equal(sensors, np.arange(len(self.missing))):  # a large model is slow to copy
            return self
        return replace(
            self,
            model=self.model.take(sensors),
            missing=self.missing[sensors],
            capacity=self.capacity[sensors],
            sensor_ids=self.sensor_ids and tuple(self.sensor_ids[sensor] for sensor in sensors),
            stored=self.stored[sensors],
            floor=self.floor[sensors],
            consumption=self.consumption[sensors],
            sensor_positions=self.sensor_positions[sensors],
        )

    def rng(self) -> "np.random.Generator":
        return np.random.default_rng([self.seed, self.period])


class SetRun(NamedTuple):
    """One set, kept on for some periods."""

    on: Bools
    periods: int


@dataclass
class Schedule:
    runs: list[SetRun] = field(default_factory=list)
    lower_bound: int | None = None  # no schedule can fill the same sensors in fewer periods
    wgp_periods: int | None = None  # what WGP needs for the same sensors
    wgp_in_budget: bool | None = None  # None if WGP had no part in it
    notes: list[str] = field(default_factory=list)  # sentences for whoever reads the plan
    outlook: Outlook | None = None  # under the goal sustain, from a planner that works one out
    steps: Ints | None = None  # runs x N phase steps, in a finished plan; None if all are 0

    def __len__(self) -> int:
        return sum(run.periods for run in self.runs)

    def __iter__(self) -> Iterator[Bools]:
        for run in self.runs:
            yield from [run.on] * run.periods

    def append(self, on: Bools, periods: int = 1) -> None:
        if self.runs and np.array_equal(self.runs[-1].on, on):
            periods += self.runs.pop().periods
        self.runs.append(SetRun(on, periods))

    def cut_to(self, periods: int) -> "Schedule":
        """Its first periods. The bound and the notes are left out, since they describe the whole."""
        first = Schedule()
        for run in self.runs:
            if periods > 0:
                first.append(run.on, min(run.periods, periods))
            periods -= run.periods
        return first

    def gains(self, model: Model) -> Floats:
        """Runs x M: what one period of each run gives."""
        return model.energy(np.array([run.on for run in self.runs], bool).reshape(-1, model.chargers))

    def delivered(self, model: Model) -> Floats:
        return np.asarray(np.array([run.periods for run in self.runs], float) @ self.gains(model))


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What a planner declares of itself, in a class attribute `abilities`. Nothing goes by its name."""

    chooses_steps: bool = False  # it can be given a problem with a column for each phase step
    lists_all_sets: bool = False  # it is then refused for a testbed that has too many sets
    repeatable: bool = False  # the same problem gets the same answer, however fast the machine is
    allows_probes: bool = True  # the policy may try sets of its own in place of the planner's


def abilities_of(planner: object) -> Abilities:
    """Takes a planner or its class. One that declares nothing has the defaults."""
    declared = getattr(planner, "abilities", None)
    return declared if isinstance(declared, Abilities) else Abilities()


class Planner(Protocol):
    """Made with no arguments, once for a run, so it may keep work from one call to the next."""

    def plan(self, problem: Problem, deadline: Deadline) -> Schedule:
        """Fill as many sensors as can be, with sets that `problem.limits` permits."""


def periods_until_one_fills(missing: Floats, gain: Floats, slack: Floats | float = 0.0) -> int:
    """Every sensor given must be short, and at least one of them must gain."""
    gaining = gain > 0
    periods = float(((missing - slack)[gaining] / gain[gaining]).min())
    return max(1, math.ceil(min(periods, _ENDLESS_PERIODS)))


def pose(testbed: Testbed, model: Model) -> Problem:
    """The problem with every sensor empty and every charger off. Callers replace what they know better."""
    capacity, control, limits = build.capacities(testbed), testbed.control, testbed.limits
    return Problem(
        model=model,
        missing=capacity,
        capacity=capacity,
        eirp_w=build.eirps(testbed),
        limits=build.set_limits(testbed),
        on=np.zeros(len(testbed.chargers), bool),
        budget_s=control.budget_s,
        stored=np.zeros_like(capacity),
        floor=build.floors(testbed),
        consumption=build.drains(testbed) * control.period_s,
        sensor_positions=build.positions(testbed.sensors),
        charger_positions=build.positions(testbed.chargers),
        charger_ids=tuple(testbed.charger_ids),
        sensor_ids=tuple(testbed.sensor_ids),
        duty=Duty(0, limits.max_on_s, limits.min_dwell_s).share(control.period_s, control.charging_s),
    )
