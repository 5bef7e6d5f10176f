"""The layout, over a map of what a whole plan would give a sensor at each point of the floor."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.patches import Polygon, Wedge
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullFormatter

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.plots.style import Picture, shortened
from chargectl.model import build
from chargectl.model.arrays import Complexes, Drives, Floats
from chargectl.model.field import (
    floor_corners,
    over_exposure_limit,
    received_w,
    typical_receiver,
    typical_sensor,
)
from chargectl.model.numbers import figure

_MOST_LABELS = 30
_CROWD = 300  # with this many sensors or more, the marks are drawn small
_MOST_PIXELS = 250_000
_MOST_TERMS = 8e6  # pixels times chargers, which take about a second
_SETS_A_TERM = 8  # summing this many sets costs as much as working out one charger's gain
_PIXELS_A_FRINGE = 2.2  # with fewer to a wavelength, fringes would show as a false pattern
_BEAM_LENGTH = 0.12  # as a share of the map's longer side
_WALL, _SENSOR, _EXPOSURE = "#9aa5b1", "#56e0e9", "#00b84a"
_WIDE = 2.0  # a room this much wider than deep goes above the other panels
_FLATTEST = 4.5  # a map is padded to at most this aspect ratio, so that its colour bar can be read
_BELOW, _ABOVE = 10, 30  # the colours run from a sensor's need over the first to its need times the second


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """What a floor map shows: the sum over the sets of each one's weight times the watts harvested."""

    drives: Drives  # sets x N
    weights: Floats
    title: str
    unit: str
    need: float  # what the typical sensor needs, in that unit
    need_is: str
    unserved: Collection[int]
    unserved_are: str


def with_floor(
    testbed: Testbed, upper: str, lower: str, heights: tuple[float, float] = (1, 1)
) -> tuple[Picture, dict[str, Any]]:
    """A figure with two named panels, and one for the floor if everything has a position."""
    if not testbed.placed:
        size, rows, ratios = (10.0, 7.0), [[upper], [lower]], heights
    elif (aspect := np.divide(*np.ptp(corners(testbed), axis=0))) > _WIDE:
        depth = 12 / aspect
        size, rows, ratios = (14, depth + 5), [["floor", "floor"], [upper, lower]], (depth, 3.2)
    else:
        size, rows, ratios = (14, 7), [["floor", upper], ["floor", lower]], heights
    picture = Picture(figsize=size, layout="constrained")
    mosaic: Any = rows
    return picture, picture.subplot_mosaic(mosaic, height_ratios=ratios)


def draw_floor(
    axes: Any, testbed: Testbed, knowledge: Knowledge, coverage: Coverage, *, with_legend: bool = True
) -> None:
    (left, bottom), (right, top) = corners(testbed)
    values, how = coverage_map(testbed, knowledge, coverage)
    middle = coverage.need or max(float(values.mean()), 1.0)
    image = axes.imshow(
        np.maximum(values, middle / _BELOW),
        norm=LogNorm(middle / _BELOW, middle * _ABOVE),
        cmap="magma",
        origin="lower",
        extent=(left, right, bottom, top),
    )
    line = f". White line: {coverage.need_is}" if coverage.need else ""
    bar = axes.figure.colorbar(
        image,
        cax=axes.inset_axes((1.02, 0, 0.03 * min((top - bottom) / (right - left), 2), 1)),
        format=lambda value, _: figure(value),
        label=coverage.unit + line,
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if coverage.need:
        bar.ax.axhline(coverage.need, color="white", lw=2)
    axes.set(title=f"{coverage.title}\n(computed for free space, {how})", xlabel="x (m)", ylabel="y (m)")
    size = 1.0 if len(testbed.sensors) < _CROWD else 0.25
    _room(axes, testbed)
    _marks(axes, testbed, coverage, size)
    if not with_legend:
        return
    named = {
        label: handle
        for each in axes.figure.axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
        if each.images
    }
    handles, labels = list(named.values()), list(named)
    axes.figure.legend(
        handles,
        labels,
        loc="outside lower left",
        ncols=min(len(labels), 8),
        frameon=False,
        markerscale=1 / np.sqrt(size),
    )


def coverage_map(testbed: Testbed, knowledge: Knowledge, coverage: Coverage) -> tuple[Floats, str]:
    """The map for the typical sensor, with rows from the bottom up; and how the chargers were combined."""
    drives, which = np.unique(coverage.drives, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), coverage.weights, len(drives))
    turned: Complexes = drives.astype(complex) * np.exp(
        1j * (0 if knowledge.phases is None else knowledge.phases)
    )
    (left, bottom), (right, top) = corners(testbed)
    pixels = min(_MOST_PIXELS, _MOST_TERMS / (len(testbed.chargers) + len(drives) / _SETS_A_TERM))
    step_m = np.sqrt((right - left) * (top - bottom) / pixels)
    interferes = knowledge.known_to_interfere(testbed)
    coherence = knowledge.coherence * (interferes and step_m < testbed.radio.wavelength / _PIXELS_A_FRINGE)

    receiver = typical_receiver(testbed)
    harvester = build.harvesters(testbed).take(np.array([typical_sensor(testbed)]))
    xs, rows = _centres(left, right, step_m), []
    for y in _centres(bottom, top, step_m):
        points = np.column_stack(np.broadcast_arrays(xs, y, receiver.height_m))
        power_w = received_w(receiver.gains(testbed, points), turned, coherence)
        rows.append(weights @ harvester.output_w(power_w[..., None])[..., 0])
    how = "interference averaged" if interferes else "powers added"
    return np.array(rows), "with interference" if coherence else how


def _centres(start: float, end: float, step: float) -> Floats:
    count = max(round((end - start) / step), 1)
    return start + (np.arange(count) + 0.5) * (end - start) / count


def corners(testbed: Testbed) -> Floats:
    """The map's lower left and upper right corners, in metres."""
    low, high = floor_corners(testbed, testbed.outline)
    size = high - low + 0.1 * (high - low).max() + 0.6
    size = np.maximum(size, size.max() / _FLATTEST)
    return np.array([low + high - size, low + high + size]) / 2


def _room(axes: Any, testbed: Testbed) -> None:
    """The walls, the beams, and the area that is over the exposure limit."""
    low, high = corners(testbed)
    if outline := testbed.outline:
        axes.add_patch(Polygon(outline.corners, fill=False, color=_WALL, lw=2.5, label="wall"))
    length, label = _BEAM_LENGTH * (high - low).max(), "beam"
    for entries, radius, colour in (
        (testbed.chargers, length, "white"),
        (testbed.sensors, length / 3, _SENSOR),
    ):
        for entry in entries[:_CROWD]:
            if entry.beam_deg and entry.position_m:
                heading, half = entry.heading_deg or 0, entry.beam_deg / 2
                wedge = Wedge(
                    (entry.position_m[0], entry.position_m[1]),
                    radius,
                    heading - half,
                    heading + half,
                    label=label,
                )
                wedge.set(
                    fill=False, color=colour, lw=1, path_effects=[withStroke(linewidth=2, foreground="0.2")]
                )
                axes.add_patch(wedge)
                label = "_listed already"
    xs, ys, over = over_exposure_limit(testbed, low, high)
    if over.any():
        area = axes.contourf(xs, ys, over, [0.5, 1.5], colors="none", hatches=["////"])
        area.set(edgecolor=_EXPOSURE, linewidth=0.8)
        axes.fill(
            [], [], fill=False, color=_EXPOSURE, hatch="////", label="over the exposure limit with all on"
        )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _marks(axes: Any, testbed: Testbed, coverage: Coverage, size: float) -> None:
    groups: tuple[Sequence[Any], ...] = (testbed.chargers, testbed.sensors, testbed.limits.exposure)
    chargers, sensors, points = map(build.positions, groups)
    short, used = np.isin(np.arange(len(sensors)), list(coverage.unserved)), coverage.drives.any(axis=0)
    for places, label, marker, area, colour in (
        (sensors[~short], "sensor", "o", 32, _SENSOR),
        (chargers[used], "charger, used", "^", 100, "white"),
        (chargers[~used], "charger, never on", "v", 100, "#999999"),
        (sensors[short], f"sensor, {coverage.unserved_are}", "X", 100, "#ff4d4d"),
        (points, "exposure point", "D", 40, _EXPOSURE),
    ):
        if len(places):
            style = {"marker": marker, "c": colour, "edgecolors": "black", "linewidths": 0.7 * size}
            axes.scatter(*places[:, :2].T, s=area * size, label=label, **style)
    named = [entry for group in groups if len(group) <= _MOST_LABELS for entry in group]
    left, right = axes.get_xlim()
    for entry, (x, y, _) in zip(named, build.positions(named), strict=True):
        inwards = x > left + 0.85 * (right - left)
        axes.annotate(
            shortened(entry.id),
            (x, y),
            (-7 if inwards else 7, 6),
            textcoords="offset points",
            ha="right" if inwards else "left",
            color="white",
            fontsize=8,
            bbox={"fc": "black", "alpha": 0.55, "lw": 0, "pad": 1},
        )
