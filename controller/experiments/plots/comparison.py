"""Planners side by side, in a figure as wide as a paper's two columns."""

from collections.abc import Callable, Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from chargectl.controller.experiments.intervals import mean_of
from chargectl.controller.experiments.plots.style import COLOURS, Picture, styled
from chargectl.model.arrays import Floats

_WIDTH_IN, _ROW_IN, _MARGINS_IN = 7.0, 0.42, 1.2
_FONT_POINTS = 8  # the size of a caption in a paper
_SCATTER_ROWS = 0.11  # single runs are scattered this far up and down, so that they do not overlap
_MEASURES = {
    "periods": ("Time to fill all", "periods"),
    "radiated_j": ("Energy radiated", "J"),
    "down_s": ("Total time down", "s"),
    "switchings": ("Relay switchings", "switchings"),
}
_COUNTS = ("periods", "switchings")
_LARGER_UNITS = {"J": (("MJ", 1e6), ("kJ", 1e3)), "s": (("h", 3600), ("min", 60))}


@styled(font_size=_FONT_POINTS, dpi=300)
def draw_comparison(
    planners: Sequence[str], values: Mapping[str, Floats], samples: Callable[[Floats], Floats], caption: str
) -> Picture:
    """Two measures, each planners x runs with NaN for a run that is left out. The first is also paired.

    `samples` gives the independent figures among one planner's runs.
    """
    (first, main), (second, other) = values.items()
    figure = Picture(figsize=(_WIDTH_IN, _MARGINS_IN + _ROW_IN * len(planners)), layout="constrained")
    panels = [(_MEASURES[first], main), (_MEASURES[second], other)]
    if len(planners) > 1:
        paired = np.vstack([np.full(main.shape[1], np.nan), main[1:] - main[0]])
        panels.insert(1, (("Paired difference", _MEASURES[first][1]), paired))
    every_axes = figure.subplots(1, len(panels), sharey=True)
    for letter, axes, ((title, unit), numbers) in zip("abc", every_axes, panels, strict=False):
        _panel(axes, numbers, samples, unit, is_difference=numbers is not main and numbers is not other)
        axes.set_title(f"({letter}) {title}", fontsize=_FONT_POINTS, loc="left")
    outcome = "finished" if first == "periods" else "none down"
    labels = [
        f"{planner}\n{np.isfinite(row).sum()}/{len(row)} {outcome}"
        for planner, row in zip(planners, main, strict=True)
    ]
    every_axes[0].set_yticks(range(len(planners)), labels)
    every_axes[0].set_ylim(len(planners) - 0.5, -0.5)
    figure.supxlabel(fill(f"Dots are single runs. {caption}", 130), fontsize=_FONT_POINTS - 1)
    return figure


def _panel(
    axes: Any, values: Floats, samples: Callable[[Floats], Floats], unit: str, *, is_difference: bool
) -> None:
    largest = np.abs(np.nan_to_num(values)).max()
    unit, size = next((pair for pair in _LARGER_UNITS.get(unit, ()) if largest >= 3 * pair[1]), (unit, 1))
    for number, row in enumerate(values / size):
        kept, colour = row[np.isfinite(row)], COLOURS[number % len(COLOURS)]
        mean = mean_of(samples(row).tolist())
        if mean.value is None:
            text = "baseline" if is_difference and not number else "no pairs" if is_difference else "no runs"
            where = axes.get_yaxis_transform()
            axes.text(
                0.5,
                number,
                text,
                transform=where,
                ha="center",
                va="center",
                color="0.45",
                style="italic",
                bbox={"fc": "white", "lw": 0, "pad": 1},
            )
            continue
        heights = number + 0.2 + np.linspace(-_SCATTER_ROWS, _SCATTER_ROWS, len(kept))
        axes.scatter(kept, heights, s=7, color=colour, alpha=0.5, linewidths=0, clip_on=False)
        axes.errorbar(
            mean.value, number - 0.12, xerr=mean.ci95, fmt="D", color=colour, ms=3.5, lw=1, capsize=2.5
        )
    if is_difference:
        axes.axvline(0, color="0.3", lw=0.7, zorder=1)
    else:
        axes.set_xlim(0, 1.04 * axes.get_xlim()[1] if largest else 1)  # so that no mark is cut
    axes.set_xlabel(unit.capitalize() if unit in _COUNTS else unit)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=unit in _COUNTS, steps=[1, 2, 5, 10]))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", alpha=0.25, lw=0.5)
