"""The closed loop in virtual time: the daemon's core on one side, a pretend room on the other."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Conditions, PeriodBegan, PlanningBegan, Reading, ReadingsHeard
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.report.evidence import why_dead, why_given_up, why_unserved
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.world import World

_MOST_SAMPLES, _MOST_CELLS = 2000, 2_000_000  # of the levels that a lifetime keeps, for a plot


@dataclass
class Round:
    periods: list[Bools] = field(default_factory=list)
    steps: list[Ints] = field(default_factory=list)  # each charger's phase step, in each of them
    complete: bool = False  # the controller found every sensor full, and each truly is or was
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # the true peaks, as shares of capacity
    short: list[int] = field(default_factory=list)  # sensors that never truly were full
    radiated_j: float = 0.0
    switchings: int = 0
    unreachable: dict[int, str] = field(default_factory=dict)
    dead: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Lifetime:
    """A run of a given length from full sensors. The figures for sensors are the true ones."""

    periods: Bools  # periods x N
    steps: Ints  # periods x N: the phase steps
    sampled: Ints  # the periods at whose end `levels` were taken
    levels: Floats  # samples x M, as shares of capacity; each is the lowest since the sample before
    lowest_levels: Floats
    down_s: Floats
    radiated_j: Floats  # by each charger
    switchings: Ints
    reasons: dict[int, str]  # why the controller had given these sensors up at the end
    dead: dict[int, str]


class Simulation:
    """Each round or lifetime starts afresh, and keeps what was learned."""

    def __init__(
        self, policy: Policy, world: World, seed: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        """`clock` times only the planner's budget."""
        testbed, rng = policy.testbed, np.random.default_rng([seed, 1])
        self._testbed, self._clock, self._has_steps = testbed, clock, testbed.has_steps
        self.room = Room(testbed, world, rng, 0.0)
        self._sensors = Sensors(self.room, world.imperfections, testbed.control.period_s, rng)
        self.policy = policy
        self._periods = 0
        self.core = self._new_core()

    @property
    def now(self) -> float:
        return self._periods * self._testbed.control.period_s

    def round(self, max_periods: int, on_period: Callable[[Core], None] = lambda core: None) -> Round:
        self.room.empty()
        core, result = self._begin(), Round()
        while len(result.periods) < max_periods and not core.round_over(self.now):
            result.periods.append(on := self.period())
            result.steps.append(self.room.steps * on)
            on_period(core)
        self._study()  # the last period has its lesson too
        self.room.switch(self.now, np.zeros_like(self.room.on))
        result.levels, result.switchings = self.room.levels, int(core.totals.switchings.sum())
        eirp_w = build.eirps(self._testbed)
        result.radiated_j = (
            float(sum(on @ eirp_w for on in result.periods)) * self._testbed.control.charging_s
        )
        result.short = np.flatnonzero(
            result.levels < 1 - 2 * self._testbed.control.full_margin - 1e-9
        ).tolist()
        result.complete = bool(core.estimates.filled.all()) and not result.short
        given_up = np.flatnonzero(core.reachability.unreachable).tolist()
        result.unreachable = {sensor: why_given_up(core, sensor) for sensor in given_up}
        result.dead = why_dead(self._testbed, self.policy.learning.knowledge)
        return result

    def lifetime(self, periods: int, on_period: Callable[[Core], None] = lambda core: None) -> Lifetime:
        room, stride = self.room, -(-periods // min(_MOST_SAMPLES, _MOST_CELLS // len(self.room.capacity)))
        room.fill()
        core, sets = self._begin(), np.zeros((periods, len(room.on)), bool)
        steps = np.zeros(sets.shape, np.int8)
        sampled, levels, lowest = [0], [room.energy / room.capacity], room.energy
        for number in range(1, periods + 1):
            sets[number - 1] = self.period()
            if self._has_steps:
                steps[number - 1] = room.steps * sets[number - 1]
            lowest = np.minimum(lowest, room.energy) if (number - 1) % stride else room.energy
            if number % stride == 0 or number == periods:
                sampled.append(number)
                levels.append(lowest / room.capacity)
            on_period(core)
        room.switch(self.now, np.zeros_like(room.on))
        return Lifetime(
            periods=sets,
            steps=steps,
            sampled=np.array(sampled),
            levels=np.array(levels),
            lowest_levels=room.lowest / room.capacity,
            down_s=room.down_s.copy(),
            radiated_j=core.totals.radiated_j(self.now),
            switchings=core.totals.switchings,
            reasons=why_unserved(core),
            dead=why_dead(self._testbed, self.policy.learning.knowledge),
        )

    def period(self) -> Bools:
        """Run one period, and return its set."""
        core, control, start = self.core, self._testbed.control, self.now
        deadline = Deadline.after(control.budget_s, self._clock)
        core.handle(PeriodBegan(start, self.policy.propose(self._study(), deadline)))
        self._switch(start)
        on = self.room.on
        self._periods += 1
        if control.quiet_s:
            self._listen(core.interlock.charge_until)
            self._switch(core.interlock.charge_until)
        self._listen(self.now)
        core.journal.clear()
        return on

    def _begin(self) -> Core:
        self._sensors.forget()
        earlier, self.core = self.core.estimates.consumption, self._new_core()
        self.core.estimates.consumption.resume(np.where(earlier.drain_w > 0, earlier.drain_w, np.nan))
        self._listen(self.now)
        return self.core

    def _new_core(self) -> Core:
        core = Core(self._testbed, self.policy.learning.knowledge, self.now)
        core.period = self._periods
        core.handle(Conditions(stopped=False, connected=True, leader=True))
        core.settle(self.now)
        return core

    def _study(self) -> PlanRequest:
        self.core.handle(PlanningBegan(self.now))
        return self.policy.study(self.core.situation(self.now))

    def _listen(self, until: float) -> None:
        newest = {report[0]: Reading(*report) for report in self._sensors.run_until(until)}
        self.core.handle(ReadingsHeard(list(newest.values())))
        self.room.advance(until)

    def _switch(self, now: float) -> None:
        self.core.settle(now)
        self.room.switch(now, self.core.relays.commanded, self.core.relays.steps.commanded)
