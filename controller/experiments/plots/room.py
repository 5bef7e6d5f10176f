"""A picture of the learned room. matplotlib is an extra, so import this only to draw."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from chargectl.controller.experiments.plots.style import BLUE, ORANGE, Picture, shortened, styled
from chargectl.controller.report.room import LinkReport, RoomReport
from chargectl.controller.report.words import counted
from chargectl.model import numbers

_TITLES = {
    "interfere": "the chargers interfere",
    "add": "the chargers' powers add",
    "unstable": "the chargers interfere, differently at each switch",
    "undecided": "it is not known whether the chargers interfere or add",
}
_MOST_LABELS = 60
_MOST_POINTS = 3000
_RANGE_DB = 12
_FEW_DECADES = 1000  # a range within this factor has ticks at 2 and 5 as well
_LETTERS_ACROSS = 64  # names with more letters in all do not fit side by side, and are turned


@styled()
def draw_room(room: RoomReport) -> Picture:
    figure = Picture(figsize=(14, 8), layout="constrained")
    last = "exposure" if room.exposure else "consumption"
    links = [link for link in room.links if link.predicted_uw and link.learned_uw]  # empty without positions
    first = "powers" if links else "map"
    axes = figure.subplot_mosaic([[first, "map"], ["consumption", last]], height_ratios=(3, 2))
    doubt = "" if room.sure or room.verdict == "undecided" else " (likely, not sure)"
    figure.suptitle(
        f"{room.name}, from {counted(room.observations, 'observation')}: {_TITLES[room.verdict]}{doubt}"
    )
    if links:
        _powers(axes["powers"], links)
    _map(axes["map"], room)
    _consumption(axes["consumption"], room)
    if room.exposure:
        _exposure(axes["exposure"], room)
    return figure


def _powers(axes: Any, links: list[LinkReport]) -> None:
    links = links[:: -(-len(links) // _MOST_POINTS)]
    for measured, colour, label in ((False, "#bbbbbb", "inferred"), (True, BLUE, "measured")):
        rows = [(k.predicted_uw, k.learned_uw, 10 ** (k.sd_db / 10)) for k in links if k.measured == measured]
        if rows:
            predicted, learned, factor = np.array(rows).T
            bars = learned - learned / factor, learned * factor - learned
            axes.errorbar(
                predicted, learned, bars, fmt="o", ms=3, lw=0.7, color=colour, label=f"{label}, ± 1 sd"
            )
    axes.set(xscale="log", yscale="log", xlabel="Predicted (µW)", ylabel="Learned (µW)")
    ends = axes.get_xlim()
    axes.plot(ends, ends, color=ORANGE, lw=1, label="as predicted")
    for axis in (axes.xaxis, axes.yaxis):
        if ends[1] < _FEW_DECADES * ends[0]:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(lambda value, _: numbers.figure(value))
        axis.set_minor_formatter("")
    axes.set_title("RF power of each link")
    axes.legend()


def _map(axes: Any, room: RoomReport) -> None:
    sensors = {sensor.id: number for number, sensor in enumerate(room.sensors)}
    chargers = {name: number for number, name in enumerate(room.chargers)}
    placed = all(link.predicted_uw for link in room.links)
    cells = np.full((len(chargers), len(sensors)), np.nan)
    for link in room.links:
        if link.measured:
            cells[chargers[link.charger], sensors[link.sensor]] = _decibels(link, placed)
    colours = {"cmap": "coolwarm", "vmin": -_RANGE_DB, "vmax": _RANGE_DB} if placed else {"cmap": "viridis"}
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **colours)
    axes.figure.colorbar(image, label="Learned over predicted (dB)" if placed else "Learned power (dBm)")
    _name(axes.xaxis, list(sensors), "Sensor", rotation=90)
    _name(axes.yaxis, [name + " (dead)" * (name in room.dead) for name in chargers], "Charger")
    axes.set_title("Each measured link; the others are blank")


def _decibels(link: LinkReport, relative: bool) -> float:
    reference_uw = link.predicted_uw if relative and link.predicted_uw else 1000
    return float(10 * np.log10(link.learned_uw / reference_uw)) if link.learned_uw else np.nan


def _consumption(axes: Any, room: RoomReport) -> None:
    rows = [(s.consumption_uw, s.consumption_sd_uw, s.filed_uw, s.observations) for s in room.sensors]
    learned, sd, filed, seen = np.array(rows).T
    at = np.arange(len(rows))
    axes.bar(at[seen > 0], learned[seen > 0], yerr=sd[seen > 0], color=BLUE, label="learned, ± 1 sd")
    axes.plot(at, filed, "D", ms=4, color=ORANGE, label="in the file")
    _name(axes.xaxis, [sensor.id for sensor in room.sensors], "Sensor", rotation=90)
    axes.set(title="Consumption", ylabel="µW", ylim=(0, 1.25 * axes.get_ylim()[1]))
    axes.legend(ncols=2, loc="upper right")


def _exposure(axes: Any, room: RoomReport) -> None:
    shares = [100 * point.all_on_w_m2 / point.limit_w_m2 for point in room.exposure]
    bars = axes.barh(range(len(shares)), shares, 0.5, color=[ORANGE if s > 100 else BLUE for s in shares])
    axes.bar_label(bars, [f" margin {point.margin_db:.1f} dB" for point in room.exposure])
    axes.axvline(100, color="black", lw=1)
    _name(axes.yaxis, [point.id for point in room.exposure], "Point")
    axes.set(xlim=(0, 1.3 * max(100, *shares)), ylim=(-1, len(shares)), xlabel="% of the limit")
    axes.set_title("Exposure with every charger on: a computed worst case")


def _name(axis: Any, ids: list[str], kind: str, rotation: int = 0) -> None:
    if len(ids) <= _MOST_LABELS:
        names = [shortened(name) for name in ids]
        crowded = len(names) * (max(map(len, names)) + 1) > _LETTERS_ACROSS
        axis.set_ticks(
            range(len(ids)), names, rotation=rotation * crowded, fontsize=7 if len(ids) > 20 else 9
        )
    else:
        axis.set_label_text(f"{kind}, in the file's order")
