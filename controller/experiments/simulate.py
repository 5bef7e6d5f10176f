"""`chargectl.simulate`: the `Controller` against a simulated room, in virtual time."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Reading
from chargectl.controller.experiments.run import Run
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.library.controller import Controller
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.evidence import why_dead
from chargectl.controller.report.hindrances import why_left_short
from chargectl.controller.report.words import duration
from chargectl.controller.shutoff.timetable import A_MONDAY
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.world import World, make_world, settings_of, world_named

Imperfections = Mapping[str, Any] | Sequence[str]
OnProgress = Callable[[float, str], None]  # takes the share that is done, and a note
SUSTAINED_PERIODS = 1000
MAX_ROUND_PERIODS = 2000
_MOSTLY = 0.5
_STORES_EMPTIED = 20  # A lifetime is carried on to this many times the life of the longest-lasting store,
_MOST_LINK_PERIODS, _LINKS_OF_OVERHEAD = 3e5, 100  # but for no more than a few seconds of computing.
_MOST_CELLS = 10**9  # the most periods times chargers that a result may hold
_MOST_SAMPLES, _MOST_SAMPLED_LEVELS = 2000, 2_000_000  # a lifetime keeps no more for its plot


class Simulation:
    """Each round or lifetime starts afresh, and keeps what was learned."""

    def __init__(
        self,
        policy: Policy,
        world: World,
        seed: int,
        clock: Callable[[], float] = time.perf_counter,
        start: datetime = A_MONDAY,
    ) -> None:
        """`clock` times only the planner's budget."""
        testbed, rng = policy.testbed, np.random.default_rng([seed, 1])
        self._testbed, self._seed, self.policy = testbed, seed, policy
        self._starts_empty = world.imperfections.start_empty
        self.room = Room(testbed, world, rng, 0.0)
        self._sensors = Sensors(self.room, world.imperfections, testbed.control.period_s, rng)
        self.controller = Controller.of_policy(policy, clock, start)
        self.controller.restart(0.0)

    @property
    def core(self) -> Core:
        return self.controller.core

    @property
    def now(self) -> float:
        return self.core.period * self._testbed.control.period_s

    def round(self, max_periods: int, on_period: Callable[[Core], None] = lambda core: None) -> Run:
        """From empty sensors, until the controller has finished or `max_periods` are over."""
        self.room.empty()
        return self._run(max_periods, on_period, is_round=True, stride=1)

    def lifetime(self, periods: int, on_period: Callable[[Core], None] = lambda core: None) -> Run:
        """For that many periods, from full sensors unless the world has them start empty."""
        self.room.empty() if self._starts_empty else self.room.fill()
        samples = min(_MOST_SAMPLES, _MOST_SAMPLED_LEVELS // len(self.room.capacity))
        return self._run(periods, on_period, is_round=False, stride=math.ceil(periods / samples))

    def period(self) -> Bools:
        """Run one period, and return its set."""
        start, relays = self.now, self.core.relays
        off_at_s = self.controller.period(at_s=start).off_at_s
        self.room.switch(start, on := relays.commanded, relays.steps.commanded)
        if off_at_s is not None:
            self._listen(off_at_s)
            self.room.switch(off_at_s, np.zeros_like(on))
        self._listen(self.now)
        return on

    def _run(
        self, most_periods: int, on_period: Callable[[Core], None], *, is_round: bool, stride: int
    ) -> Run:
        """A sample of the levels is kept for every `stride` periods."""
        self._sensors.forget()
        self.controller.restart(self.now)
        self._listen(self.now)
        room, core, sets, steps = self.room, self.core, bytearray(), bytearray()
        done, sampled, levels, lowest = 0, [0], [room.energy / room.capacity], room.energy
        silent = np.zeros(len(room.energy))
        while done < most_periods and not (is_round and core.round_over(self.now)):
            on = self.period()
            sets += on.tobytes()  # a list of arrays would take many times the memory in a long run
            steps += (room.steps * on).astype(np.int16).tobytes()
            lowest, done = np.minimum(lowest, room.energy) if done % stride else room.energy, done + 1
            if done % stride == 0 or done == most_periods:
                sampled.append(done)
                levels.append(lowest / room.capacity)
            silent += ~core.estimates.fresh(self.now)
            on_period(core)
        if is_round:
            self.controller.learn(self.now)  # learn from the last period too, for the next round
        room.switch(self.now, np.zeros_like(room.on))
        return Run(
            testbed=self._testbed,
            seed=self._seed,
            periods=np.frombuffer(sets, bool).reshape(done, len(room.on)),
            phase_step=np.frombuffer(steps, np.int16).reshape(done, len(room.on)),
            levels=np.array(levels),
            sampled=np.array(sampled),
            judged_levels=room.levels if is_round else room.lowest / room.capacity,
            down_s=None if is_round else room.down_s.copy(),
            charger_radiated_j=core.totals.radiated_j(self.now),
            charger_switchings=core.totals.switchings.copy(),
            reported_full=bool(core.estimates.filled.all()),
            given_up=why_left_short(core, self.now),
            planned_periods=core.planned_periods,
            doubts={} if is_round else self._mostly_silent(silent / done),
            dead=why_dead(self._testbed, self.policy.learning.knowledge),
        )

    def _mostly_silent(self, shares: Floats) -> dict[int, str]:
        in_doubt = (shares > _MOSTLY) & (self.room.drain_w > 0) & (self.room.down_s == 0)
        return {
            sensor: f"had no fresh reading in {shares[sensor]:.0%} of the periods, so only blind charging or "
            "luck kept it up. Have it report more often, or raise stale_after_s"
            for sensor in np.flatnonzero(in_doubt).tolist()
        }

    def carried_on(self, run: Run) -> Run:
        """A run that is short beside its stores proves little, so go on until they have had time to empty."""
        room, period_s = self.room, self._testbed.control.period_s
        usable_j = room.capacity - build.floors(self._testbed)
        lasts_s = np.divide(usable_j, room.drain_w, out=0 * usable_j, where=room.drain_w > 0)
        most = _MOST_LINK_PERIODS / (len(room.on) * len(room.energy) + _LINKS_OF_OVERHEAD)
        while run.complete and self.now < min(_STORES_EMPTIED * lasts_s.max(), most * period_s):
            self.period()
            if len(down := np.flatnonzero(room.down_s)):
                why = (
                    f"was still draining, and went down after {duration(self.now)} as the run was carried on"
                )
                return replace(run, doubts=dict.fromkeys(down.tolist(), why))
        return run

    def _listen(self, until: float) -> None:
        self.controller.hear_joules(map(Reading._make, self._sensors.run_until(until)), until)
        self.room.advance(until)


def simulate(
    testbed: Testbed,
    planner: PlannerChoice | None = None,
    *,
    world: str | os.PathLike[str] = "auto",
    imperfections: Imperfections = (),
    seed: int = 0,
    model: ModelName | None = None,
    goal: Goal | None = None,
    budget_s: float | None = None,
    duration_s: float | None = None,
    rounds: int | None = None,
    max_periods: int = MAX_ROUND_PERIODS,
    start: datetime = A_MONDAY,
    carry_on: bool = True,
    on_progress: OnProgress | None = None,
) -> Run:
    """Run the daemon's own core against a simulated room in virtual time, as `ctl sim run` does.

    It fills empty sensors, `rounds` times and keeping what it learns, and gives a round up after
    `max_periods`. With `duration_s` it starts from full sensors and runs that long instead, as it does for
    1,000 periods under sustain. `world` is a name or a file, and `imperfections` are as {"lost": 0.2}.
    `start` is the local time at which it begins, for off hours. With `carry_on`, a run that is short beside
    its stores goes on unrecorded, and is not `complete` if a sensor then goes down.
    """
    goal = goal_for(goal, rounds, duration_s)
    setup = set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
    testbed = setup.testbed if duration_s is None else setup.testbed.with_no_end()
    seed = whole_number(seed, "seed", 0)
    tell = on_progress or (lambda share, note: None)
    periods = length_of(testbed, duration_s)
    count = whole_number(1 if rounds is None else rounds, "rounds", 1)
    tell(0, f"setting up {len(testbed.chargers)} chargers and {len(testbed.sensors)} sensors")
    truth = make_world(testbed, os.fspath(world), seed, settings_of(imperfections))
    simulation = Simulation(make_policy(testbed, seed, setup.make), truth, seed, start=start)
    if periods:
        run = _lifetime(simulation, periods, tell)
        run = simulation.carried_on(run) if carry_on else run
    else:
        run = _rounds(simulation, count, whole_number(max_periods, "max_periods", 1), tell)
    return replace(run, world=world_named(testbed, world))


def goal_for(goal: Goal | None, rounds: int | None, duration_s: float | None) -> Goal | None:
    if rounds is not None and (duration_s is not None or goal == "sustain"):
        raise InputError("Rounds fill empty sensors, so they cannot go with a duration or the goal sustain.")
    return goal if rounds is None else "fill"


def length_of(testbed: Testbed, duration_s: float | None) -> int | None:
    """How many periods a lifetime has. None for rounds, which take as long as they need."""
    if duration_s is None:
        return SUSTAINED_PERIODS if testbed.control.goal == "sustain" else None
    most = _MOST_CELLS // len(testbed.chargers)
    if isinstance(duration_s, str) or not 1e-9 < duration_s / testbed.control.period_s <= most:
        raise InputError(
            f"The duration (--for, or duration_s in seconds) should be from one period to {most} of them, "
            f"which {duration_s!r} is not."
        )
    return math.ceil(duration_s / testbed.control.period_s - 1e-9)


def _lifetime(simulation: Simulation, periods: int, tell: OnProgress) -> Run:
    def on_period(core: Core) -> None:
        down = np.count_nonzero(simulation.room.down_s)
        tell(core.period / periods, f"{duration(simulation.now)}, {down} down so far")

    return simulation.lifetime(periods, on_period)


def _rounds(simulation: Simulation, count: int, max_periods: int, tell: OnProgress) -> Run:
    rounds: list[Run] = []

    def on_period(core: Core) -> None:
        note = f"round {len(rounds) + 1}, period {core.round_period}, {core.estimates.filled.sum()} full"
        tell((len(rounds) + simulation.room.levels.mean()) / count, note)

    for _ in range(count):
        rounds.append(simulation.round(max_periods, on_period))
    return replace(rounds[-1], earlier_rounds=tuple(rounds[:-1]))
