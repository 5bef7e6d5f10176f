"""The closed loop in virtual time: the daemon's core on one side, a pretend room on the other."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Conditions, PeriodBegan, PlanningBegan, Reading, ReadingsHeard
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.report.evidence import why_dead, why_given_up
from chargectl.model.arrays import Bools, Floats
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.world import World


@dataclass
class Round:
    periods: list[Bools] = field(default_factory=list)
    complete: bool = False  # the controller found every sensor full, and each truly is or was
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # the true peaks, as shares of capacity
    short: list[int] = field(default_factory=list)  # sensors that never truly were full
    unreachable: dict[int, str] = field(default_factory=dict)
    dead: dict[int, str] = field(default_factory=dict)


class Simulation:
    """Each round starts from empty sensors, and keeps what was learned."""

    def __init__(
        self, policy: Policy, world: World, seed: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        """`clock` times only the planner's budget."""
        testbed, rng = policy.testbed, np.random.default_rng([seed, 1])
        self._testbed, self._clock = testbed, clock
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
        self._sensors.forget()
        core = self.core = self._new_core()
        result = Round()
        self._listen(self.now)
        while len(result.periods) < max_periods and not core.round_over(self.now):
            result.periods.append(self.period())
            on_period(core)
        self._study()  # the last period has its lesson too
        self.room.switch(self.now, np.zeros_like(self.room.on))
        result.levels = self.room.levels
        result.short = np.flatnonzero(
            result.levels < 1 - 2 * self._testbed.control.full_margin - 1e-9
        ).tolist()
        result.complete = bool(core.estimates.filled.all()) and not result.short
        given_up = np.flatnonzero(core.progress.unreachable).tolist()
        result.unreachable = {sensor: why_given_up(core.progress, sensor) for sensor in given_up}
        result.dead = why_dead(self._testbed, self.policy.learning.knowledge)
        return result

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
        self.room.switch(now, self.core.relays.commanded)
