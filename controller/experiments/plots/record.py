"""A picture of a stretch of the record."""

from datetime import datetime
from typing import Any

import numpy as np

from chargectl.controller.experiments.plots.style import ORANGE, Picture, styled
from chargectl.controller.experiments.plots.time_panels import (
    Traces,
    draw_bars,
    draw_sets,
    draw_traces,
    time_unit,
)
from chargectl.controller.record.levels import RecordedLevels
from chargectl.model.arrays import Floats

_IMPOSED, _YELLOW = ("stop", "standby", "hold"), "#e6b800"


@styled()
def draw_record(record: RecordedLevels) -> Picture:
    last, start, lowest = record.last, record.edges[0], record.lowest
    scale, unit = time_unit(record.edges[-1] - start)
    notes = [
        "no fresh reading" if np.isnan(low) else f"lowest {low:.0%}, mean {mean:.0%}"
        for low, mean in zip(lowest, record.mean, strict=True)
    ]
    order = record.emptiest_first
    if not np.isnan(lowest[order[0]]):
        notes[order[0]] += "\nthe emptiest"
    order.sort(key=lambda sensor: not record.went_down[sensor])
    traces = Traces(
        ids=[sensor["id"] for sensor in last["sensors"]],
        times=(record.times - start) / scale,
        lows=record.lows,
        highs=record.highs,
        floors=record.floors,
        notes=notes,
    )
    picture, panels = draw_traces(
        traces, order, "readings", strip=len(record.events) and 0.3 + 0.25 * len(record.events)
    )
    if record.events:
        _mark_events(
            panels.pop(),
            panels,
            {name: (np.array(spans) - start) / scale for name, spans in record.events.items()},
        )
    edges = (record.edges - start) / scale
    draw_sets(panels[0], edges, record.on, [charger["id"] for charger in last["chargers"]])
    draw_bars(panels[0], edges, record.unknown, color=ORANGE)
    for gap in (np.array(record.gaps) - start) / scale:
        for axes in panels:
            axes.axvspan(*gap, color="0.88", lw=0, zorder=1.5)

    keys = {
        "A band is the range within each step.": bool((record.lows < record.highs).any()),
        "A line breaks where the sensor was silent.": bool(np.isnan(record.lows).any()),
        "Grey is a time with no record.": bool(record.gaps),
        "Yellow is a stop, a standby or a hold.": any(name.startswith(_IMPOSED) for name in record.events),
        "An orange bar is a relay of unknown state.": bool(record.unknown.any()),
    }
    picture.supxlabel(" ".join(text for text, applies in keys.items() if applies), fontsize=9)
    picture.suptitle(f"{last['name']}: the record")
    panels[-1].set_xlabel(f"{unit} since {datetime.fromtimestamp(start).astimezone():%Y-%m-%d %H:%M:%S %Z}")
    return picture


def _mark_events(strip: Any, panels: list[Any], events: dict[str, Floats]) -> None:
    """A row for each. What an operator imposed also shades the panels, since it explains what they show."""
    names = sorted(events, key=lambda name: (name.startswith("fault"), name))
    for row, name in enumerate(names):
        bars = [(begin, end - begin) for begin, end in events[name]]
        strip.broken_barh(bars, (row - 0.4, 0.8), lw=0, color=ORANGE if name.startswith("fault") else _YELLOW)
        for axes in panels if name.startswith(_IMPOSED) else ():
            axes.broken_barh(
                bars, (0, 1), transform=axes.get_xaxis_transform(), color="#fbf0c0", lw=0, zorder=0
            )
    strip.set_yticks(range(len(names)), names, fontsize=8)
    strip.set(ylim=(len(names) - 0.5, -0.5), title="Stops, holds and faults")
