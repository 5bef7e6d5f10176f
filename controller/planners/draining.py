"""A whole schedule for sensors that drain while they wait their turn. Each has to be full once.

The planner sees only what each set adds to a store. What is lost in waiting is asked for in a second try, and
whoever is still short after either try is topped up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chargectl.controller.planners.problem import FULL_TOLERANCE, Deadline, Problem, Schedule
from chargectl.controller.planners.search.reach import best_set
from chargectl.model.arrays import Floats
from chargectl.model.net_energy import Net
from chargectl.model.radio import Model

# Plans for a problem, and fits the result to the limits on time after the schedule so far.
PlanAfter = Callable[[Problem, Deadline, Schedule], Schedule]

_FIRST_TRY, _SECOND_TRY, _TOP_UP = 0.35, 0.7, 0.3  # each gets this share of the time that is left
_FRUITLESS_TURNS = 3  # a sensor gets this many top-ups to itself, since rests may interrupt its charging


@dataclass(frozen=True)
class EnergyTrajectory:
    """What each sensor holds as a schedule is played. Times are in periods."""

    ends: Floats  # a 0, and then the end of each run
    energy: Floats  # what each sensor holds at those times
    rates: Floats  # each sensor's net gain a period, in each run
    capacity: Floats
    full_after: Floats  # not rounded to whole periods; infinite for a sensor that is never full

    @classmethod
    def of(
        cls, schedule: Schedule, model: Model, *, start: Floats, uses: Floats, capacity: Floats
    ) -> "EnergyTrajectory":
        rates, full = schedule.gains(model) - uses, capacity * (1 - FULL_TOLERANCE)
        ends = np.cumsum([0.0, *(run.periods for run in schedule.runs)])
        energy, full_after = [start], np.where(start >= full, 0, np.inf)
        for run, rate, began in zip(schedule.runs, rates, ends, strict=False):
            reached = energy[-1] + run.periods * rate
            now = (reached >= full) & (full_after == np.inf)
            full_after[now] = began + (full - energy[-1])[now] / rate[now]
            energy.append(np.clip(reached, 0, capacity))
        return cls(ends, np.array(energy), rates, capacity, full_after)

    def at(self, times: Floats) -> Floats:
        if not len(self.rates):
            return np.tile(self.energy, (len(times), 1))
        runs = np.clip(np.searchsorted(self.ends, times) - 1, 0, len(self.rates) - 1)
        return np.asarray(
            np.clip(
                self.energy[runs] + (times - self.ends[runs])[:, None] * self.rates[runs], 0, self.capacity
            )
        )


def plan_draining(problem: Problem, model: Net, plan: PlanAfter, deadline: Deadline) -> Schedule:
    def play(schedule: Schedule) -> EnergyTrajectory:
        return EnergyTrajectory.of(
            schedule, model.gross, start=problem.stored, uses=model.uses, capacity=problem.capacity
        )

    first = plan(problem, deadline.share(_FIRST_TRY), Schedule())
    promised = ~problem.short(problem.missing - first.delivered(model))
    tries, trajectory = [first], play(first)
    if (promised & (trajectory.full_after == np.inf)).any():
        lost = first.delivered(model) - (trajectory.energy.max(axis=0) - problem.stored)
        more = np.where(promised & (trajectory.full_after == np.inf), lost, 0)
        tries.append(
            plan(replace(problem, missing=problem.missing + more), deadline.share(_SECOND_TRY), Schedule())
        )
    best = min(
        (_topped_up(schedule, problem, play, plan, deadline) for schedule in tries),
        key=lambda schedule: (np.isinf(play(schedule).full_after).sum(), len(schedule)),
    )
    kept_promise = np.isfinite(play(best).full_after[promised]).all()
    return replace(
        first, runs=best.runs, lower_bound=first.lower_bound if kept_promise else None, wgp_periods=None
    )


def _topped_up(
    schedule: Schedule,
    problem: Problem,
    play: Callable[[Schedule], EnergyTrajectory],
    plan: PlanAfter,
    deadline: Deadline,
) -> Schedule:
    """Serve the short sensors together for as long as that fills somebody, and then one at a time."""
    waiting = problem.short(problem.missing) & (problem.model.ceiling() > 0)
    together, turns = True, 0
    while (waiting := waiting & np.isinf((trajectory := play(schedule)).full_after)).any():
        if (periods_left := problem.max_periods - len(schedule)) <= 0:
            break
        stored = trajectory.energy[-1]
        sensor = int(np.where(waiting, stored / problem.capacity, -1).argmax())
        served = waiting if together else np.arange(len(waiting)) == sensor
        rest = replace(
            problem, missing=(problem.capacity - stored) * served, stored=stored, max_periods=periods_left
        )
        if not together and best_set(rest.model, rest.limits, sensor)[1] <= 0:
            waiting[sensor] = False
            continue
        longer = Schedule(list(schedule.runs))
        for run in plan(rest, deadline.share(_TOP_UP), schedule).runs:
            longer.append(*run)
        if np.isfinite(play(longer).full_after[waiting]).any():
            schedule, turns = longer, 0
        elif together:
            together = False
        elif (turns := turns + 1) < _FRUITLESS_TURNS:
            schedule = longer
        else:
            waiting[sensor], turns = False, 0
    full_after = play(schedule).full_after
    return schedule.cut_to(int(np.ceil(full_after[np.isfinite(full_after)].max(initial=0) - 1e-9)))
