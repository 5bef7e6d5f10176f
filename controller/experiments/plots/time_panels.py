"""Panels with time along them: which chargers were on, and what the sensors held."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chargectl.controller.experiments.plots.style import BLUE, COLOURS, ORANGE, Picture, shortened
from chargectl.model.arrays import Bools, Floats

_MOST_BARS = 150  # with more changes of the set, bars would smear, so shares of the time are drawn
_BINS = 100
_MOST_NAMES = 12  # chargers' names on an axis
_MOST_PANELS = 8  # only this many sensors get a panel of their own
_MOST_POINTS = 400  # a longer line is drawn as the range within each step


@dataclass(frozen=True, kw_only=True)
class Traces:
    """Levels as shares of capacity: times x M, with NaN where one is not known."""

    ids: Sequence[str]
    times: Floats
    lows: Floats  # the lowest since the time before; `highs` has the highest
    highs: Floats
    floors: Floats
    notes: Sequence[str]  # to go under each name


def time_unit(total_s: float) -> tuple[float, str]:
    larger = ((86400, "Days"), (3600, "Hours"), (60, "Minutes"))
    return next(((size, name) for size, name in larger if total_s > 3 * size), (1, "Seconds"))


def draw_sets(axes: Any, edges: Floats, sets: Bools, ids: Sequence[str]) -> None:
    """Each set lasts from one edge to the next."""
    if np.diff(sets, axis=0).any(axis=1).sum() <= _MOST_BARS:
        draw_bars(axes, edges, sets, color=BLUE)
        axes.set_title("Chargers that are on")
    else:
        bins, lengths = np.linspace(edges[0], edges[-1], _BINS + 1), np.diff(edges)
        totals = (np.interp(bins, edges, np.r_[0, (lengths * column).cumsum()]) for column in sets.T)
        shares = np.array([np.diff(total) / np.diff(bins) for total in totals])
        extent = (edges[0], edges[-1], len(ids) - 0.5, -0.5)
        image = axes.imshow(
            100 * shares, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest", extent=extent
        )
        axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.015, 1)), label="% of the time")
        axes.set_title("How much each charger is on")
    ticks = range(0, len(ids), -(-len(ids) // _MOST_NAMES))
    axes.set_yticks(ticks, [shortened(ids[tick]) for tick in ticks], fontsize=8)
    axes.set(ylim=(len(ids) - 0.5, -0.5), xlim=(0, edges[-1] or 1))


def draw_bars(axes: Any, edges: Floats, sets: Bools, **style: Any) -> None:
    for number, column in enumerate(sets.T):
        changes = edges[np.flatnonzero(np.diff(column, prepend=False, append=False))].reshape(-1, 2)
        axes.broken_barh([(start, end - start) for start, end in changes], (number - 0.4, 0.8), lw=0, **style)


def draw_filling(
    axes: Any, times: Floats, levels: Floats, *, ids: Sequence[str], floors: Floats, slowest: int
) -> None:
    """Every sensor in one panel. A few are each named."""
    few, others = len(ids) <= len(COLOURS), iter(colour for colour in COLOURS if colour != ORANGE)
    if not few:
        axes.plot(times, 100 * levels, color=BLUE, lw=0.8, alpha=min(0.8, max(0.08, 15 / len(ids))))
    name = f"{shortened(ids[slowest])}, the slowest"
    named = [(name, *axes.plot(times, 100 * levels[:, slowest], color=ORANGE, lw=2.2, ls="--", zorder=3))]
    for sensor in (number for number in range(len(ids)) if few and number != slowest):
        (line,) = axes.plot(times, 100 * levels[:, sensor], color=next(others), lw=1.2)
        named.append((shortened(ids[sensor]), line))
    if floors[slowest]:
        label = "low_v" if np.allclose(floors, floors[slowest]) else f"low_v of {shortened(ids[slowest])}"
        named.append((label, axes.axhline(100 * floors[slowest], color="0.3", ls=":", lw=1.2)))
    axes.set(title="Each sensor's stored energy", ylabel="% of capacity", ylim=(0, _top(levels)))
    place = (
        {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if few else {"loc": "lower right"}
    )
    axes.legend([line for _, line in named], [name for name, _ in named], fontsize=8, **place)


def draw_traces(
    traces: Traces, order: Sequence[int], what: str, strip: float = 0
) -> tuple[Picture, list[Any]]:
    """A panel for each sensor, in this order, or for all together and the first few. The top one is empty.

    With a `strip`, one more empty panel of that height is at the very top, and last in the list.
    """
    count, shown = len(traces.ids), order[:_MOST_PANELS]
    heights = [2.2] + [1.6] * (count > len(shown)) + [1] * len(shown)
    heights = [strip] * bool(strip) + heights
    picture = Picture(figsize=(12, 1.5 + 0.85 * sum(heights)), layout="constrained")
    panels = list(picture.subplots(len(heights), sharex=True, height_ratios=heights))
    strips = [panels.pop(0)] if strip else []
    times, lows, highs = _thinned(traces)
    if count > len(shown):
        low, high = np.fmin.reduce(lows, axis=1), np.fmax.reduce(highs, axis=1)
        _band(panels[1], times, low, high)
        median = np.array([np.nan if np.isnan(row).all() else np.nanmedian(row) for row in lows])
        panels[1].plot(times, 100 * median, color="0.2", lw=1.2)
        panels[1].set(
            ylim=(-3, _top(high)), title=f"The range and the median of all {count} sensors, in % of capacity"
        )
    for axes, sensor in zip(panels[-len(shown) :], shown, strict=True):
        floor, low = traces.floors[sensor], lows[:, sensor]
        _band(axes, times, low, highs[:, sensor])
        if floor:
            axes.axhline(100 * floor, color=ORANGE, ls="--", lw=1.2, label="low_v")
        axes.set_ylim(max(100 * np.fmin.reduce(low, initial=floor) - 5, -3), _top(highs[:, sensor]))
        label = f"{shortened(traces.ids[sensor])}\n{traces.notes[sensor]}"
        axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    which = "Each sensor's" if count == len(shown) else f"The {len(shown)} neediest sensors'"
    dashed = "; the dashed line is low_v" if traces.floors[list(shown)].any() else ""
    panels[-len(shown)].set_title(f"{which} {what}, in % of capacity{dashed}")
    picture.align_ylabels(panels)
    return picture, panels + strips


def _top(levels: Floats) -> float:
    """The top of an axis in percent. Real stores go past full."""
    return float(100 * np.fmax.reduce(levels, axis=None, initial=1) + 3)


def _thinned(traces: Traces) -> tuple[Floats, Floats, Floats]:
    """The times, lows and highs, merged into at most `_MOST_POINTS` steps that keep every extreme."""
    starts = np.arange(0, len(traces.times), -(-len(traces.times) // _MOST_POINTS))
    return traces.times[starts], np.fmin.reduceat(traces.lows, starts), np.fmax.reduceat(traces.highs, starts)


def _band(axes: Any, times: Floats, low: Floats, high: Floats) -> None:
    axes.fill_between(times, 100 * low, 100 * high, color=BLUE, alpha=0.25, lw=0)
    known = np.r_[False, ~np.isnan(low), False]
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show it
    axes.plot(times, 100 * low, color=BLUE, lw=1, marker=".", markevery=alone)
