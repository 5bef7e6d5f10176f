"""The closed loop in virtual time: the daemon's core on one side, a pretend room on the other."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import Policy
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
        self.policy.study(core.situation(self.now))  # the last period has its lesson too
        self.room.switch(self.now, np.zeros_like(self.room.on))
        result.levels = self.room.levels
        result.short = np.flatnonzero(
            result.levels < 1 - 2 * self._testbed.control.full_margin - 1e-9
        ).tolist()
        result.complete = bool(core.estimates.filled.all()) and not result.short
        result.unreachable = {
            int(s): core.progress.evidence[int(s)] for s in np.flatnonzero(core.progress.unreachable)
        }
        result.dead = self.policy.knowledge.dead
        return result

    def period(self) -> Bools:
        """Run one period, and return its set."""
        core, control, start = self.core, self._testbed.control, self.now
        deadline = Deadline.after(control.budget_s, self._clock)
        core.decide(start, self.policy.think(core.situation(start), deadline))
        self._switch(start)
        on = self.room.on
        self._periods += 1
        if control.quiet_s:
            self._listen(core.charge_until)
            self._switch(core.charge_until)
        self._listen(self.now)
        core.journal.clear()
        return on

    def _new_core(self) -> Core:
        core = Core(self._testbed, self.policy.knowledge, self.now)
        core.period = self._periods
        core.set_flags(stopped=False, connected=True, leader=True)
        core.confirm_all(self.now)
        return core

    def _listen(self, until: float) -> None:
        self.core.hear(list({report[0]: report for report in self._sensors.run_until(until)}.values()))
        self.room.advance(until)

    def _switch(self, now: float) -> None:
        while self.core.step(now):
            self.core.confirm_all(now)
        self.room.switch(now, self.core.switching.commanded)
