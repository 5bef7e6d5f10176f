"""Pictures of a plan, a round, a sweep and a record. matplotlib is an extra, so import this only to draw."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from chargectl.config.plugins import short_name
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.drawing import BLUE, COLOURS, ORANGE, Picture, styled
from chargectl.controller.experiments.plan import Plan
from chargectl.controller.experiments.sweep import Point
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats

_MARKERS = "osD^v<>P"
_MOST_LABELS = 30
_PIXELS = 700
_AXES = {"chargers": "Chargers", "sensors": "Sensors", "capacity": "Capacity (mJ)"}


@styled()
def draw_plan(plan: Plan) -> Picture:
    figure = Picture(figsize=(14, 7), layout="constrained")
    axes = figure.subplot_mosaic([["floor", "sets"], ["floor", "energy"]])
    testbed, runs = plan.testbed, plan.schedule.runs
    ends = plan.course.ends
    figure.suptitle(
        f"{testbed.name}: {len(plan.schedule)} periods by {short_name(testbed.control.planner)}, "
        f"on the model {plan.knowledge.model.name}"
    )
    _floor(axes["floor"], plan)
    _sets(
        axes["sets"],
        ends,
        np.array([run.on for run in runs]).reshape(-1, len(testbed.chargers)),
        testbed.charger_ids,
    )
    times = np.union1d(ends, np.linspace(0, ends[-1], 200))
    levels = plan.course.at(times) / build.capacities(testbed)
    _levels(
        axes["energy"],
        times,
        levels,
        testbed.sensor_ids,
        int(plan.course.full_after.argmax()),
        "slowest",
    )
    axes["energy"].set_xlabel(f"Periods of {testbed.control.period_s:g} s")
    axes["energy"].sharex(axes["sets"])
    axes["energy"].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@styled()
def draw_round(testbed: Testbed, periods: Bools, levels: Floats, title: str) -> Picture:
    """`levels` has a row for the start, and one for the end of each period."""
    figure, edges = Picture(figsize=(10, 6), layout="constrained"), np.arange(len(periods) + 1.0)
    top, bottom = figure.subplots(2, sharex=True)
    figure.suptitle(title)
    _sets(top, edges, periods, testbed.charger_ids)
    _levels(bottom, edges, levels, testbed.sensor_ids, int(levels.mean(axis=0).argmin()), "emptiest")
    bottom.set_xlabel(f"Periods of {testbed.control.period_s:g} s")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@styled()
def draw_record(
    last: Any,
    samples: Sequence[tuple[float, dict[str, float]]],
    switches: Sequence[tuple[float, list[str]]],
    step_s: float,
) -> Picture:
    """`last` is the last status. A sample has each fresh sensor's level, and a switch the chargers on."""
    chargers, sensors = ([entry["id"] for entry in last[kind]] for kind in ("chargers", "sensors"))
    gaps = [(a + step_s, dict[str, float]()) for (a, _), (b, _) in pairwise(samples) if b > a + 1.5 * step_s]
    rows = sorted([*samples, *gaps], key=lambda row: row[0])
    levels = np.array([[known.get(sensor, np.nan) for sensor in sensors] for _, known in rows])
    start, end = rows[0][0], last["started"] + last["period_s"]
    scale, unit = (3600, "Hours") if end - start > 7200 else (1, "Seconds")
    figure = Picture(figsize=(12, 7), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    figure.suptitle(f"{last['name']}: the record")
    edges = (np.array([*(at for at, _ in switches), end]) - start) / scale
    _sets(top, edges, np.array([[charger in on for charger in chargers] for _, on in switches]), chargers)
    times = (np.array([at for at, _ in rows]) - start) / scale
    _levels(
        bottom, times, levels, sensors, int(np.nan_to_num(levels, nan=1).mean(axis=0).argmin()), "emptiest"
    )
    bottom.set_xlabel(f"{unit} since {datetime.fromtimestamp(start).astimezone():%Y-%m-%d %H:%M:%S %Z}")
    return figure


@styled()
def draw_sweep(points: Sequence[Point]) -> Picture:
    panels, planners = (list(dict.fromkeys(getattr(p, key) for p in points)) for key in ("vary", "planner"))
    figure = Picture(figsize=(max(5 * len(panels), 8), 5.2), layout="constrained")
    for letter, vary, axes in zip(
        "abc", panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=False
    ):
        for number, planner in enumerate(planners):
            line = [p for p in points if (p.vary, p.planner) == (vary, planner)]
            x, mean, error = np.array([(p.value, p.mean_periods, p.ci95 or 0) for p in line], float).T
            style = {"color": COLOURS[number % 8], "marker": _MARKERS[number % 8], "markersize": 5}
            axes.errorbar(x, mean, [np.minimum(error, 0.9 * mean), error], capsize=3, label=planner, **style)
            for point in (p for p in line if p.unfinished and p.mean_periods):
                where = (point.value, point.mean_periods or 0)
                axes.annotate(
                    f"({point.unfinished})",
                    where,
                    (5, 4),
                    textcoords="offset points",
                    fontsize=8,
                    color=style["color"],
                )
        axes.set(xlabel=_AXES[vary], yscale="log", xticks=x, ylabel="Charging periods")
        axes.set_title(f"({letter}) Periods against {vary}" if len(panels) > 1 else f"Periods against {vary}")
        low, high = axes.get_ylim()
        axes.set_yticks([t for t in np.outer(10.0 ** np.arange(6), [1, 2, 3, 5]).ravel() if low <= t <= high])
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=min(len(planners), 8),
        frameon=False,
    )
    never = [planner for planner in planners if not any(p.finished for p in points if p.planner == planner)]
    note = (
        "Means of the finished runs, with 95% confidence intervals. (n) counts the unfinished runs, "
        "which are left out."
    )
    figure.supxlabel(note + (f"\nNever finished: {', '.join(never)}." if never else ""), fontsize=9)
    return figure


def _floor(axes: Any, plan: Plan) -> None:
    testbed, knowledge = plan.testbed, plan.knowledge
    if not testbed.placed:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "The testbed file gives no positions", ha="center")
        return
    chargers, sensors = build.positions(testbed.chargers), build.positions(testbed.sensors)
    on = plan.schedule.runs[0].on if plan.schedule.runs else np.zeros(len(chargers), bool)
    everything = np.vstack([chargers, sensors, build.positions(testbed.limits.exposure)])[:, :2]
    margin = 0.06 * np.ptp(everything, axis=0).max() + 0.3
    (left, bottom), (right, top) = everything.min(axis=0) - margin, everything.max(axis=0) + margin
    transmitters, power = build.transmitters(testbed), np.zeros((_PIXELS, _PIXELS))
    turns = np.exp(1j * (0 if knowledge.phases is None else knowledge.phases)) * (
        plan.drives[0] if on.any() else on
    )
    row = np.column_stack(
        [np.linspace(left, right, _PIXELS), np.zeros(_PIXELS), np.full(_PIXELS, np.median(sensors[:, 2]))]
    )
    for number, row[:, 1] in enumerate(np.linspace(bottom, top, _PIXELS)):
        gains = transmitters.gains(row) * turns[:, None]
        added = (np.abs(gains) ** 2).sum(axis=0)
        power[number] = added + knowledge.coherence * (np.abs(gains.sum(axis=0)) ** 2 - added)
    threshold_uw = max(float(np.median(build.harvesters(testbed).threshold_w)) * 1e6, 1)
    norm = LogNorm(threshold_uw / 6, threshold_uw * 100, clip=True)
    image = axes.imshow(
        power * 1e6 + 1e-9, norm=norm, cmap="magma", origin="lower", extent=(left, right, bottom, top)
    )
    bar = axes.figure.colorbar(
        image,
        ax=axes,
        shrink=0.7,
        format="%g",
        label=f"RF power (µW); the line is the threshold, {threshold_uw:.0f}",
    )
    bar.ax.axhline(threshold_uw, color="white")
    short = np.isin(np.arange(len(sensors)), list(plan.unfilled))
    for points, label, style in (
        (sensors[~short], "sensor", {"marker": "o", "s": 22 if len(sensors) < 300 else 6, "c": "#56e0e9"}),
        (sensors[short], "sensor, not filled", {"marker": "X", "s": 80, "c": "#ffe14d"}),
        (chargers[on], "charger, on", {"marker": "^", "s": 90, "c": "white"}),
        (chargers[~on], "charger, off", {"marker": "v", "s": 90, "c": "#999999"}),
    ):
        if len(points):
            axes.scatter(*points[:, :2].T, label=label, edgecolors="black", linewidths=0.6, **style)
    points = build.positions(testbed.limits.exposure)
    if len(points):
        axes.scatter(*points[:, :2].T, label="exposure point", marker="D", c="#7dff8a", edgecolors="black")
    groups = (testbed.chargers, testbed.sensors, testbed.limits.exposure)
    named = [entry for group in groups if len(group) <= _MOST_LABELS for entry in group]
    for name, position in zip((entry.id for entry in named), build.positions(named), strict=True):
        box = {"fc": "black", "alpha": 0.55, "lw": 0, "pad": 1}
        axes.annotate(
            name, position[:2], (6, 6), textcoords="offset points", color="white", fontsize=8, bbox=box
        )
    axes.set(title="The field of the first period", xlabel="x (m)", ylabel="y (m)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=4, frameon=False)


def _sets(axes: Any, edges: Floats, sets: Bools, ids: list[str]) -> None:
    for number, column in enumerate(sets.T):
        changes = edges[np.flatnonzero(np.diff(column, prepend=False, append=False))].reshape(-1, 2)
        axes.broken_barh(
            [(start, end - start) for start, end in changes], (number - 0.4, 0.8), color=BLUE, lw=0
        )
    ticks = range(0, len(ids), -(-len(ids) // 20))
    axes.set_yticks(ticks, [ids[tick] for tick in ticks], fontsize=8)
    axes.set(title="Chargers that are on", ylim=(len(ids) - 0.5, -0.5), xlim=(0, edges[-1] or 1))


def _levels(axes: Any, times: Floats, levels: Floats, ids: list[str], marked: int, label: str) -> None:
    axes.plot(times, 100 * levels, color=BLUE, lw=0.8, alpha=min(0.8, max(0.08, 15 / len(ids))))
    axes.plot(
        times, 100 * levels[:, marked], color=ORANGE, lw=2.2, ls="--", label=f"{ids[marked]}, the {label}"
    )
    axes.set(title="Each sensor's stored energy", ylabel="% of capacity", ylim=(0, 103))
    axes.legend(loc="lower right")
