"""`chargectl.simulate`, and what it returns."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.plugins import short_name
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.experiments.results import Result, Row, period_rows
from chargectl.controller.experiments.simulation import Lifetime, Round, Simulation
from chargectl.controller.experiments.text.run import (
    lifetime_document,
    lifetime_lines,
    round_document,
    round_lines,
)
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.report.words import duration
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.sim.world import make_world, settings_of

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

Imperfections = Mapping[str, Any] | Sequence[str]
OnProgress = Callable[[float, str], None]  # the share that is done, and a note

SUSTAINED_PERIODS = 1000
MAX_ROUND_PERIODS = 2000
_MOST_CELLS = 10**9  # periods times chargers, all of which the result holds


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(Result):
    """A simulated run, with a row for each period. Of several rounds it describes the last.

    The figures are the true ones, which the controller did not see.
    """

    testbed: Testbed
    world: str
    seed: int
    periods: Bools  # periods x N: which chargers were on
    phase_step: Ints  # periods x N: their phase steps, 0 while off
    complete: bool  # every sensor was filled, or in a run of a given length, none was ever down
    radiated_j: float
    switchings: int
    levels: Floats  # samples x M: each sensor's share of its capacity
    sampled: Ints  # after how many periods each sample was taken; a long run's are the lowest since the last
    down_s: Floats | None  # for each sensor, in a run of a given length
    _outcome: Lifetime | list[Round]

    @property
    def rows(self) -> list[Row]:
        return period_rows(self.testbed, self.periods, self.phase_step)

    def to_dict(self) -> dict[str, Any]:
        testbed, control = self.testbed, self.testbed.control
        setting = {"goal": control.goal, "planner": control.planner, "model": testbed.radio.model}
        document = setting | {"world": self.world, "seed": self.seed}
        if isinstance(self._outcome, Lifetime):
            return document | lifetime_document(testbed, self._outcome)
        return document | {"rounds": [round_document(testbed, each) for each in self._outcome]}

    def lines(self) -> list[str]:
        if isinstance(self._outcome, Lifetime):
            goal = self.testbed.control.goal
            return [f"{self._heading}, under the goal {goal}", *lifetime_lines(self.testbed, self._outcome)]
        return [self._heading, *round_lines(self.testbed, self._outcome)]

    @property
    def _heading(self) -> str:
        testbed, planner = self.testbed, short_name(self.testbed.control.planner)
        return f"{testbed.name} in the world {self.world}, by {planner} on the model {testbed.radio.model}"

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_round
        from chargectl.controller.experiments.plots.sustain import draw_lifetime

        if isinstance(self._outcome, Lifetime):
            return draw_lifetime(self.testbed, self._outcome)
        return draw_round(self.testbed, self.periods, self.levels, self._heading)


def simulate(
    testbed: Testbed,
    planner: PlannerChoice | None = None,
    *,
    world: str | os.PathLike[str] = "exact",
    imperfections: Imperfections = (),
    seed: int = 0,
    model: ModelName | None = None,
    goal: Goal | None = None,
    budget_s: float | None = None,
    duration_s: float | None = None,
    rounds: int | None = None,
    max_periods: int = MAX_ROUND_PERIODS,
    on_progress: OnProgress | None = None,
) -> Run:
    """Run the daemon's own core against a simulated room in virtual time, as `ctl sim run` does.

    It fills empty sensors, `rounds` times and keeping what it learns, and gives a round up after
    `max_periods`. With `duration_s` it starts from full sensors and runs that long instead, as it does for
    1,000 periods under sustain. `world` is a name or a file, and `imperfections` are as {"lost": 0.2}.
    """
    goal = goal_for(goal, rounds, duration_s)
    setup = set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
    testbed = setup.testbed
    seed = whole_number(seed, "seed", 0)
    tell = on_progress or (lambda share, note: None)
    periods = length_of(testbed, duration_s)
    count = whole_number(1 if rounds is None else rounds, "rounds", 1)
    tell(0, f"setting up {len(testbed.chargers)} chargers and {len(testbed.sensors)} sensors")
    truth = make_world(testbed, os.fspath(world), seed, settings_of(imperfections))
    simulation = Simulation(make_policy(testbed, seed, setup.make), truth, seed)
    if periods:
        figures = _lifetime(simulation, periods, tell)
    else:
        figures = _rounds(simulation, count, whole_number(max_periods, "max_periods", 1), tell)
    return Run(testbed=testbed, world=os.fspath(world), seed=seed, **figures)


def goal_for(goal: Goal | None, rounds: int | None, duration_s: float | None) -> Goal | None:
    if rounds is not None and (duration_s is not None or goal == "sustain"):
        raise InputError("Rounds fill empty sensors, so they cannot go with a duration or the goal sustain.")
    return goal if rounds is None else "fill"


def length_of(testbed: Testbed, duration_s: float | None) -> int | None:
    """In periods. None for rounds, which take as long as they need."""
    if duration_s is None:
        return SUSTAINED_PERIODS if testbed.control.goal == "sustain" else None
    most = _MOST_CELLS // len(testbed.chargers)
    if isinstance(duration_s, str) or not 1e-9 < duration_s / testbed.control.period_s <= most:
        raise InputError(
            f"The duration (--for, or duration_s in seconds) should be from one period to {most} of them, "
            f"which {duration_s!r} is not."
        )
    return math.ceil(duration_s / testbed.control.period_s - 1e-9)


def _lifetime(simulation: Simulation, periods: int, tell: OnProgress) -> dict[str, Any]:
    def on_period(core: Core) -> None:
        down = np.count_nonzero(simulation.room.down_s)
        tell(core.period / periods, f"{duration(simulation.now)}, {down} down so far")

    run = simulation.lifetime(periods, on_period)
    return {
        "periods": run.periods,
        "phase_step": run.steps,
        "complete": not run.down_s.any(),
        "radiated_j": float(run.radiated_j.sum()),
        "switchings": int(run.switchings.sum()),
        "levels": run.levels,
        "sampled": run.sampled,
        "down_s": run.down_s,
        "_outcome": run,
    }


def _rounds(simulation: Simulation, count: int, max_periods: int, tell: OnProgress) -> dict[str, Any]:
    room, rounds, levels = simulation.room, list[Round](), list[Floats]()

    def on_period(core: Core) -> None:
        levels.append(room.energy / room.capacity)
        note = f"round {len(rounds) + 1}, period {core.round_period}, {core.estimates.filled.sum()} full"
        tell((len(rounds) + room.levels.mean()) / count, note)

    for _ in range(count):
        levels[:] = [np.zeros_like(room.capacity)]
        rounds.append(simulation.round(max_periods, on_period))
    last = rounds[-1]
    return {
        "periods": np.array(last.periods, bool).reshape(-1, len(room.on)),
        "phase_step": np.array(last.steps, int).reshape(-1, len(room.on)),
        "complete": last.complete,
        "radiated_j": last.radiated_j,
        "switchings": last.switchings,
        "levels": np.array(levels),
        "sampled": np.arange(len(levels)),
        "down_s": None,
        "_outcome": rounds,
    }
