"""Pictures of filling sensors: a plan, and a simulated round. matplotlib is an extra, so import this late."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from chargectl.config.plugins import short_name
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.plots.floor import Coverage, draw_floor, with_floor
from chargectl.controller.experiments.plots.style import Picture, styled
from chargectl.controller.experiments.plots.time_panels import draw_filling, draw_sets
from chargectl.controller.experiments.results import Plan
from chargectl.controller.planners.draining import EnergyTrajectory
from chargectl.controller.report.words import counted
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.field import typical_sensor

_POINTS_A_LINE = 200  # besides those at which the set changes


@styled()
def draw_plan(plan: Plan, trajectory: EnergyTrajectory, unfilled: Collection[int]) -> Picture:
    testbed = plan.testbed
    figure, axes = with_floor(testbed, "sets", "energy")
    short = f"; {counted(len(unfilled), 'sensor')} not filled" if unfilled else ""
    figure.suptitle(
        f"{testbed.name}: {counted(int(trajectory.ends[-1]), 'period')} by "
        f"{short_name(testbed.control.planner)}, on the model {plan.model}{short}"
    )
    if testbed.placed:
        draw_floor(axes["floor"], testbed, plan.knowledge, plan_coverage(plan, trajectory, unfilled))
    draw_sets(axes["sets"], trajectory.ends, plan.drives != 0, testbed.charger_ids)
    times = np.union1d(trajectory.ends, np.linspace(0, trajectory.ends[-1], _POINTS_A_LINE))
    levels = trajectory.at(times) / build.capacities(testbed)
    slowest = np.lexsort((-levels[-1], trajectory.full_after))[-1]
    _filling(axes["energy"], testbed, times, levels, int(slowest))
    axes["energy"].set_xlim(axes["sets"].get_xlim())
    _in_periods(axes["sets"], testbed)
    return figure


@styled()
def draw_round(testbed: Testbed, periods: Bools, levels: Floats, title: str) -> Picture:
    """`levels` has a row for the start, and one for the end of each period."""
    figure, edges = Picture(figsize=(10, 6), layout="constrained"), np.arange(len(periods) + 1.0)
    top, bottom = figure.subplots(2, sharex=True)
    figure.suptitle(title)
    draw_sets(top, edges, periods, testbed.charger_ids)
    peaks = np.maximum.accumulate(levels)
    periods_short = (peaks < testbed.control.full_level).sum(axis=0)
    _filling(bottom, testbed, edges, levels, int(np.lexsort((-peaks.mean(axis=0), periods_short))[-1]))
    return figure


def plan_coverage(plan: Plan, trajectory: EnergyTrajectory, unfilled: Collection[int]) -> Coverage:
    testbed = plan.testbed
    return Coverage(
        drives=plan.drives,
        weights=1e3 * np.diff(trajectory.ends) * testbed.control.charging_s,
        title="What a typical sensor would harvest over the whole plan",
        unit="mJ",
        need=1e3 * testbed.sensors[typical_sensor(testbed)].capacity_j,
        need_is="its capacity",
        unserved=unfilled,
        unserved_are="not filled",
    )


def _filling(axes: Any, testbed: Testbed, times: Floats, levels: Floats, slowest: int) -> None:
    floors = build.floors(testbed) / build.capacities(testbed)
    draw_filling(axes, times, levels, ids=testbed.sensor_ids, floors=floors, slowest=slowest)
    _in_periods(axes, testbed)


def _in_periods(axes: Any, testbed: Testbed) -> None:
    axes.set_xlabel(f"Periods of {testbed.control.period_s:g} s")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
