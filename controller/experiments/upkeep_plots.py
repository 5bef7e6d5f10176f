"""Pictures of keeping sensors alive: the long-run plan, and a simulated run."""

from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.experiments.drawing import BLUE, ORANGE, Picture, styled
from chargectl.controller.experiments.simulate import Lifetime
from chargectl.controller.experiments.upkeep import Upkeep
from chargectl.controller.report.sets import SetNames, in_words
from chargectl.controller.report.words import duration, power
from chargectl.model import build

_MOST_ROWS = 24  # of sensors or sets; the neediest, or the most used
_MOST_PANELS = 8  # sensors, each with a panel of its own
_BINS = 300  # of time, for duty cycles


@styled()
def draw_upkeep(upkeep: Upkeep) -> Picture:
    testbed, outlook, period_s = upkeep.testbed, upkeep.outlook, upkeep.testbed.control.period_s
    figure = Picture(figsize=(13, 6.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    load = f"a load of {outlook.load:.2f}" if np.isfinite(outlook.load) else "a sensor out of reach"
    figure.suptitle(f"{testbed.name}: {load}, and {power(upkeep.radiated_w)} radiated on average")

    rows, (sets, steps) = np.argsort(-outlook.shares, kind="stable")[:_MOST_ROWS], upkeep.mix
    periods = map(SetNames(testbed).period, sets[rows], steps[rows])
    names = [in_words(each) if len(each["on"]) <= 6 else f"{len(each['on'])} chargers" for each in periods]
    left.barh(range(len(rows)), 100 * outlook.shares[rows], color=BLUE)
    _label_rows(left, names)
    left.set(title=_title("The mix of sets", len(outlook.shares), "most used"), xlabel="% of periods")

    uses_uw, harvest_uw = upkeep.problem.consumption / period_s * 1e6, outlook.harvest_j / period_s * 1e6
    rows = np.lexsort((-outlook.limiting, (harvest_uw / np.maximum(uses_uw, 1e-9)).round(3)))[:_MOST_ROWS]
    right.barh(np.arange(len(rows)) - 0.2, uses_uw[rows], 0.4, color=ORANGE, label="uses")
    right.barh(np.arange(len(rows)) + 0.2, harvest_uw[rows], 0.4, color=BLUE, label="harvests")
    _label_rows(right, [testbed.sensors[n].id + " (given up)" * (n in outlook.given_up) for n in rows])
    right.set(title=_title("Sensors", len(uses_uw), "neediest"), xlabel="µW")
    right.legend(loc="best")
    return figure


@styled()
def draw_lifetime(testbed: Testbed, run: Lifetime) -> Picture:
    period_s, floors = testbed.control.period_s, 100 * build.floors(testbed) / build.capacities(testbed)
    total_s, shown = len(run.periods) * period_s, np.lexsort((run.lowest_levels - floors / 100, -run.down_s))
    shown = shown[:_MOST_PANELS]
    scale, unit = (
        (86400, "Days") if total_s > 3 * 86400 else (3600, "Hours") if total_s > 7200 else (60, "Minutes")
    )
    figure = Picture(figsize=(12, 3 + 0.9 * len(shown)), layout="constrained")
    top, *panels = figure.subplots(1 + len(shown), sharex=True, height_ratios=[2.2] + [1] * len(shown))
    down = int((run.down_s > 0).sum())
    figure.suptitle(
        f"{testbed.name}: {duration(total_s)} under the goal {testbed.control.goal}; {down or 'none'} of "
        f"{len(floors)} sensors went down, with {power(run.radiated_j.sum() / total_s)} radiated on average"
    )

    bins = np.array_split(run.periods, min(_BINS, len(run.periods)))
    image = top.imshow(
        100 * np.array([part.mean(axis=0) for part in bins]).T,
        aspect="auto",
        cmap="Blues",
        vmin=0,
        interpolation="nearest",
        extent=(0, total_s / scale, len(testbed.chargers) - 0.5, -0.5),
    )
    figure.colorbar(image, ax=top, label="% of periods on", pad=0.01)
    ticks = range(0, len(testbed.chargers), -(-len(testbed.chargers) // 12))
    top.set_yticks(ticks, [testbed.chargers[tick].id for tick in ticks], fontsize=8)

    for axes, sensor in zip(panels, shown, strict=True):
        axes.plot(run.sampled * period_s / scale, 100 * run.levels[:, sensor], color=BLUE, lw=0.8)
        axes.axhline(floors[sensor], color=ORANGE, ls="--", lw=1.2)
        axes.set_ylim(max(min(floors[sensor], 100 * run.lowest_levels[sensor]) - 5, -3), 103)
        note = f"\ndown for {duration(run.down_s[sensor])}" * bool(run.down_s[sensor])
        axes.set_ylabel(testbed.sensors[sensor].id + note, rotation=0, ha="right", va="center")
    which = "Each sensor's" if len(shown) == len(floors) else f"The {len(shown)} neediest sensors'"
    thinned = ", as the lowest in each step" * (len(run.sampled) <= len(run.periods))
    panels[0].set_title(
        f"{which} level in % of capacity{thinned}. Below the dashed line it is down.", fontsize=10
    )
    panels[-1].set(xlabel=unit, xlim=(0, total_s / scale))
    return figure


def _title(text: str, count: int, which: str) -> str:
    return text if count <= _MOST_ROWS else f"{text}: the {_MOST_ROWS} {which} of {count}"


def _label_rows(axes: Any, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set_ylim(max(len(names), 6) - 0.5, -0.5)
