"""Fitting a schedule around chargers that must rest."""

from dataclasses import replace

import numpy as np

from chargectl.controller.planners import wgp
from chargectl.controller.planners.problem import Problem, Schedule
from chargectl.model.arrays import Bools
from chargectl.model.duty import Duty


def next_set(schedule: Schedule, problem: Problem, resting: Bools) -> Bools:
    """The schedule's first set that needs no resting charger, or else the best use of the others."""
    for run in schedule.runs:
        if not (run.on & resting).any():
            return run.on
    if not schedule.runs:
        return np.zeros_like(resting)
    return wgp.first_set(replace(problem, limits=problem.limits.without(resting), next_only=True))


def pace(schedule: Schedule, problem: Problem, duty: Duty, period_s: float, charging_s: float) -> Schedule:
    """The schedule within the longest on-time, the shortest dwell and the limit on its length."""
    if not duty.limited:
        return replace(schedule, runs=schedule.cut_to(problem.max_periods).runs)
    paced = replace(schedule, runs=[], wgp_periods=None)
    if not duty.min_dwell_s and (schedule.wgp_periods or 0) * period_s <= duty.max_on_s:
        paced.wgp_periods = schedule.wgp_periods  # WGP's schedule is too short to need a rest
    sets = np.array([run.on for run in schedule.runs])
    counts = np.array([run.periods for run in schedule.runs])
    gains, missing = schedule.gains(problem.model), problem.missing
    substitutes: dict[bytes, Bools] = {}
    for period in range(problem.max_periods):
        short = problem.short(missing)
        useful = (counts > 0) & gains[:, short].any(axis=1)
        if not useful.any():
            break
        resting = duty.resting(period * period_s, charging_s)
        if (ready := useful & ~sets[:, resting].any(axis=1)).any():
            run = ready.argmax()
            on, gain = sets[run], gains[run]
            counts[run] -= 1
        else:
            key = resting.tobytes() + short.tobytes()
            if key not in substitutes:
                rest = replace(
                    problem, missing=missing, limits=problem.limits.without(resting), next_only=True
                )
                substitutes[key] = wgp.first_set(rest)
            on = substitutes[key]
            gain = problem.model.energy(on[None])[0]
        paced.append(on)
        duty.switch(period * period_s, on)
        if charging_s < period_s:
            duty.switch(period * period_s + charging_s, np.zeros_like(on))
        missing = missing - gain
    return paced
