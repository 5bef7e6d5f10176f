"""Pictures of keeping sensors alive: the long-run plan, and a simulated run."""

from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.experiments.plots.floor import Coverage, draw_floor, with_floor
from chargectl.controller.experiments.plots.style import BLUE, ORANGE, Picture, shortened, styled
from chargectl.controller.experiments.plots.time_panels import Traces, draw_sets, draw_traces, time_unit
from chargectl.controller.experiments.results import Plan
from chargectl.controller.planners.sustain.outlook import Outlook
from chargectl.controller.report.set_names import SetNames, set_in_words
from chargectl.controller.report.words import duration, power
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.numbers import figure

_MOST_ROWS = 12  # only this many of the neediest sensors, or of the most used sets, are drawn
_LEAST_ROWS = 3  # a panel has room for this many, so that a lone bar does not fill it
_LONGEST_SET = 30  # characters; a longer one is given as a count
_ROOM_FOR_LABELS = 0.13  # a panel is wider than its longest bar by this share


@styled()
def draw_sustain_plan(plan: Plan, outlook: Outlook, radiated_w: float) -> Picture:
    testbed = plan.testbed
    rows = [
        min(max(count, _LEAST_ROWS), _MOST_ROWS) for count in (len(plan.shares) + 1, len(testbed.sensors))
    ]
    picture, axes = with_floor(testbed, "mix", "sensors", heights=(rows[0], 1.5 * rows[1]))
    load = f"a load of {outlook.load:.2f}" if np.isfinite(outlook.load) else "a sensor out of reach"
    picture.suptitle(f"{testbed.name}: {load}, and {power(radiated_w)} radiated on average")
    if testbed.placed:
        draw_floor(axes["floor"], testbed, plan.knowledge, mix_coverage(plan, outlook))
    _mix(axes["mix"], plan)
    _sensors(axes["sensors"], testbed, outlook)
    return picture


def mix_coverage(plan: Plan, outlook: Outlook) -> Coverage:
    control = plan.testbed.control
    return Coverage(
        drives=plan.drives,
        weights=1e6 * plan.shares * control.charging_s / control.period_s,
        title="What a typical sensor would harvest on average",
        unit="µW",
        need=1e6 * float(np.median(build.drains(plan.testbed))),
        need_is="the median use",
        unserved=outlook.given_up,
        unserved_are="given up",
    )


@styled()
def draw_lifetime(
    testbed: Testbed,
    periods: Bools,
    sampled: Ints,
    levels: Floats,
    *,
    lowest: Floats,
    down_s: Floats,
    radiated_j: float,
) -> Picture:
    """`levels` has a row for each of the `sampled` periods."""
    period_s, floors = testbed.control.period_s, build.floors(testbed) / build.capacities(testbed)
    total_s = len(periods) * period_s
    scale, unit = time_unit(total_s)
    notes = [
        f"lowest {level:.0%}" + (f"\ndown for {duration(seconds)}" if seconds else "")
        for level, seconds in zip(lowest, down_s, strict=True)
    ]
    traces = Traces(
        ids=testbed.sensor_ids,
        times=sampled * period_s / scale,
        lows=levels,
        highs=levels,
        floors=floors,
        notes=notes,
    )
    order = np.lexsort((lowest - floors, -down_s)).tolist()
    thinned = len(sampled) <= len(periods)
    picture, panels = draw_traces(traces, order, "true level" + " at its lowest in each step" * thinned)
    edges = np.arange(len(periods) + 1) * period_s / scale
    draw_sets(panels[0], edges, periods, testbed.charger_ids)
    panels[-1].set_xlabel(unit)
    down = int((down_s > 0).sum())
    picture.suptitle(
        f"{testbed.name}: {duration(total_s)} under the goal {testbed.control.goal}; {down or 'none'} of "
        f"{len(floors)} sensors went down, with {power(radiated_j / total_s)} radiated on average"
    )
    return picture


def _mix(axes: Any, plan: Plan) -> None:
    shares, sets, steps = plan.shares, plan.sets, plan.set_steps
    rows = np.argsort(-shares, kind="stable")[:_MOST_ROWS]
    periods = map(SetNames(plan.testbed).period, sets[rows], steps[rows])
    names = [
        name if len(name := set_in_words(each)) <= _LONGEST_SET else f"{len(each['on'])} of the chargers"
        for each in periods
    ]
    percents = 100 * np.r_[shares[rows], max(1 - shares.sum(), 0)]
    bars = axes.barh(range(len(percents)), percents, 0.7, color=[BLUE] * len(rows) + ["0.75"])
    axes.bar_label(bars, [f"{figure(round(each, 2), 2)}%" for each in percents], padding=3, fontsize=8)
    _label_rows(axes, [*names, "(all off)"])
    axes.set(title=_title("The mix of sets", len(shares), "most used"), xlabel="% of periods")


def _sensors(axes: Any, testbed: Testbed, outlook: Outlook) -> None:
    uses_uw, harvest_uw = build.drains(testbed) * 1e6, outlook.harvest_j / testbed.control.period_s * 1e6
    rows = np.lexsort((-outlook.limiting, (harvest_uw / np.maximum(uses_uw, 1e-9)).round(3)))[:_MOST_ROWS]
    for shift, values, colour, label in (
        (-0.2, uses_uw, ORANGE, "uses"),
        (0.2, harvest_uw, BLUE, "harvests"),
    ):
        bars = axes.barh(np.arange(len(rows)) + shift, values[rows], 0.4, color=colour, label=label)
        axes.bar_label(bars, [figure(value, 2) for value in values[rows]], padding=3, fontsize=7)
    ids = testbed.sensor_ids
    _label_rows(axes, [shortened(ids[n]) + " (given up)" * (n in outlook.given_up) for n in rows])
    axes.set(xlabel="µW")
    axes.set_title(_title("Sensors", len(uses_uw), "neediest"), loc="left")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0, fontsize=9)


def _title(text: str, count: int, which: str) -> str:
    return text if count <= _MOST_ROWS else f"{text}: the {_MOST_ROWS} {which} of {count}"


def _label_rows(axes: Any, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.set_ylim(max(len(names), _LEAST_ROWS) - 0.5, -0.5)
    axes.set_xlim(0, (1 + _ROOM_FOR_LABELS) * axes.dataLim.x1 or 1)
