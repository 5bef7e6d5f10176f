from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.config.choices import ModelWithoutFile
from chargectl.config.errors import InputError
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS, Radio, Testbed
from chargectl.controller.cli import options
from chargectl.controller.cli.output import check_plot, check_target, progress, report, table, writing
from chargectl.controller.experiments.intervals import Mean
from chargectl.controller.experiments.plots.saving import save
from chargectl.controller.experiments.results import how_counted, range_in_words
from chargectl.controller.experiments.sweep import (
    AXES,
    FIRST_CHARGERS,
    PAPERS_RANGE_M,
    Axis,
    SweepPoint,
    sweep_at,
)
from chargectl.controller.planners.registry import PLANNERS
from chargectl.controller.record.export import write_csv
from chargectl.sim.world import WORLD_NAMES

_PLANNERS, _PAPERS_PLANNERS = "refined,wgp,genetic,greedy,random", "wgp,genetic,random,refined"
_PAPERS_AXES = AXES | {"chargers": (FIRST_CHARGERS, *AXES["chargers"])}
_MOST = {"chargers": MAX_CHARGERS, "sensors": MAX_SENSORS, "capacity": 1e9}


def command(
    vary: Annotated[Axis | None, typer.Option(help="[default: all three]")] = None,
    values: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Of what is varied; capacity is in mJ.")
    ] = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="Redraw the paper's Fig. 5, with and without its range of 6.78 m.")
    ] = False,
    planners: Annotated[
        str | None, typer.Option(metavar="A,B,...", help=f"The first is the baseline. [default: {_PLANNERS}]")
    ] = None,
    range_m: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="A charger further from a sensor adds nothing there."),
    ] = None,
    world: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Run the closed loop in it: {', '.join(WORLD_NAMES)}.")
    ] = None,
    imperfections: options.Imperfections = None,
    model: Annotated[ModelWithoutFile, typer.Option(help="The radio model.")] = "learned",
    layouts: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="For each point.")] = 20,
    budget: Annotated[float, typer.Option(metavar="SECONDS", help="For each plan.")] = 0.25,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A longer plan counts as unfinished.")
    ] = 1000,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    csv: Annotated[Path | None, options.file("Write the means and their intervals.")] = None,
    runs: Annotated[Path | None, options.file("Write every single run, as CSV.")] = None,
    plot: Annotated[Path | None, options.file("Draw the means.")] = None,
    as_json: options.Json = False,
) -> None:
    """Compare planners over seeded layouts in the paper's setting.

    It gives each planner's mean periods, and its difference from the first, paired by layout. No
    testbed file is read. Under --paper the sensors stay where they are while chargers are added.

    \b
    Examples:
      ctl sim sweep --paper --plot fig5.png --csv fig5.csv
      ctl sim sweep --vary chargers --values 8,12 --planners wgp,refined --layouts 5
      ctl sim sweep --vary sensors --values 20,40 --world room --with noise_mj=0.015
    """
    check_plot(plot)
    names = options.planner_names(planners or (_PAPERS_PLANNERS if paper else _PLANNERS))
    check_target(csv, runs)
    for name in names:
        PLANNERS.load(name)
    if values and not vary:
        raise InputError("--values needs --vary, to say what they are values of.")
    world = None if world == "none" else world
    if imperfections and not world:
        raise InputError("--with needs a --world to be imperfect, such as: --world exact")
    axes = _PAPERS_AXES if paper else AXES
    axes = {vary: _values(vary, values) if values else axes[vary]} if vary else axes
    range_m = None if range_m is None else options.positive(range_m, "--range-m")
    ranges = [range_m or PAPERS_RANGE_M, None] if paper else [range_m]
    places = [(cut, axis, value) for cut in ranges for axis in axes for value in axes[axis]]
    comparing: dict[str, Any] = {
        "world": world,
        "imperfections": imperfections or (),
        "model": model,
        "budget_s": options.positive(budget, "--budget"),
        "max_periods": max_periods,
        "jobs": jobs,
    }
    model_name = "coherent" if model == "learned" and not world else model
    about = {"world": world, "closed_loop": bool(world), "model": model_name}
    counted = how_counted(Testbed(radio=Radio(model=model)), closed_loop=bool(world))
    caption = f"The model is {model_name}{f', in the world {world}' * bool(world)}. {counted}"
    points, every_run = [], []
    with progress("Sweeping", len(places), logged=paper) as show:
        for done, (cut, axis, value) in enumerate(places):
            note = f"point {done + 1} of {len(places)}, {axis} = {value:g}"
            comparing["on_progress"] = lambda share, _, done=done, note=note: show(done + share, note)
            first_chargers = FIRST_CHARGERS if paper and axis == "chargers" else None
            setting = {"count": layouts, "seed": seed, "range_m": cut, "first_chargers": first_chargers}
            more_points, more_runs = sweep_at(axis, value, names, setting, comparing)
            points += more_points
            every_run += more_runs
    for path, rows in ((csv, list(map(asdict, points))), (runs, every_run)):
        if path:
            with writing(path) as file:
                write_csv(file, [*rows[0], *about], (row | about for row in rows))
    if plot:
        from chargectl.controller.experiments.plots.sweep import draw_sweep

        save(draw_sweep(points, caption), plot)
    lines = [*_tables(points), "A figure that was the same on every layout has no interval.", caption]
    report(as_json, about | {"points": list(map(asdict, points))}, lines)


def _tables(points: list[SweepPoint]) -> Iterator[str]:
    titles = (
        "Vary",
        "Value",
        "Planner",
        "Periods (95%)",
        "Finished",
        "Unfinished",
        "Refused",
        "Paired difference",
    )
    for range_m, group in groupby(points, lambda point: point.range_m):
        rows = [
            (
                *(p.vary, f"{p.value:g}", p.planner, Mean(p.mean_periods, p.ci95)),
                *(p.finished, p.unfinished, p.refused),
                f"{Mean(p.mean_difference, p.ci95_difference)} from {p.baseline}" if p.pairs else None,
            )
            for p in group
        ]
        yield from [f"{range_in_words(range_m)}:", *table(titles, rows), ""]


def _values(axis: Axis, text: str) -> list[float]:
    try:
        values = sorted({float(value) for value in text.split(",")})
    except ValueError:
        values = [0]
    if not all(0 < value <= _MOST[axis] and (axis == "capacity" or value.is_integer()) for value in values):
        raise InputError(
            f"--values should be positive numbers up to {_MOST[axis]:.0f}, "
            "whole for a count, such as 8,10,12."
        )
    return values if axis == "capacity" else list(map(int, values))
