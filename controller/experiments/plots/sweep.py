"""A picture of a sweep, as the paper's Fig. 5."""

from collections.abc import Sequence
from itertools import product
from textwrap import wrap
from typing import Any

import numpy as np

from chargectl.controller.experiments.plots.style import COLOURS, Picture, styled
from chargectl.controller.experiments.results import range_in_words
from chargectl.controller.experiments.sweep import SweepPoint

_MARKERS = "osD^v<>P"
_AXES = {"chargers": "Chargers", "sensors": "Sensors", "capacity": "Capacity (mJ)"}
_LABELS = {"genetic": "genetic (the paper's OPT)", "random": "random (the paper's RA)"}
_NOTE = (
    "Means of the finished runs, with 95% confidence intervals. (n) counts the unfinished runs, "
    "which are left out."
)


@styled()
def draw_sweep(points: Sequence[SweepPoint], caption: str = "") -> Picture:
    ranges, panels, planners = (
        list(dict.fromkeys(getattr(p, key) for p in points)) for key in ("range_m", "vary", "planner")
    )
    figure = Picture(figsize=(max(4.6 * len(panels), 8), 1 + 4 * len(ranges)), layout="constrained")
    every_axes = figure.subplots(len(ranges), len(panels), squeeze=False)
    for letter, (range_m, vary), axes in zip(
        "abcdef", product(ranges, panels), every_axes.flat, strict=False
    ):
        panel = [point for point in points if (point.range_m, point.vary) == (range_m, vary)]
        for number, planner in enumerate(planners):
            _line(axes, [point for point in panel if point.planner == planner], number)
        axes.set(xlabel=_AXES[vary], xticks=sorted({p.value for p in panel}), ylabel="Charging periods")
        axes.set_title(f"({letter}) " * (every_axes.size > 1) + range_in_words(range_m))
        _scale(axes, panel)
        axes.grid(alpha=0.25)
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=min(len(planners), 8), frameon=False)
    never = [planner for planner in planners if not any(p.finished for p in points if p.planner == planner)]
    figure.supxlabel(
        _NOTE
        + "".join(f"\n{line}" for line in wrap(caption, 130))
        + (f"\nNever finished: {', '.join(never)}." if never else ""),
        fontsize=9,
    )
    return figure


def _line(axes: Any, line: list[SweepPoint], number: int) -> None:
    colour, marker = COLOURS[number % len(COLOURS)], _MARKERS[number % len(_MARKERS)]
    x, mean, error = np.array([(p.value, p.mean_periods, p.ci95) for p in line], float).T
    # Markers are hollow and of falling size, so that planners with the same result all stay visible.
    style = {"color": colour, "marker": marker, "markersize": max(10 - 2 * number, 4), "fillstyle": "none"}
    axes.errorbar(
        x, mean, error, capsize=3, lw=1.2, label=_LABELS.get(name := line[0].planner, name), **style
    )
    for point in (p for p in line if p.unfinished and p.mean_periods):
        where, text = (point.value, point.mean_periods), f"({point.unfinished})"
        axes.annotate(text, where, (5, 4), textcoords="offset points", fontsize=8, color=colour)


def _scale(axes: Any, panel: list[SweepPoint]) -> None:
    """Logarithmic where that shows every interval whole, which one that reaches down to nothing rules out."""
    lows = [point.mean_periods - (point.ci95 or 0) for point in panel if point.mean_periods is not None]
    if not lows or min(lows) < 1:
        axes.set_ylim(bottom=0)
        return
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    ticks = [tick for tick in np.outer(10 ** np.arange(8), [1, 2, 3, 5]).ravel() if low <= tick <= high]
    if len(ticks) < 3:  # too narrow a range to read on it
        axes.set_yscale("linear")
        return
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
