import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Literal

import typer

from chargectl.config.errors import InputError
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS
from chargectl.controller.cli.options import Json, Seed, positive
from chargectl.controller.cli.output import check_target, plots, progress, report, table, writing
from chargectl.controller.experiments.sweep import FIGURE_5, Axis, Point, Trial, run_trials, summarise
from chargectl.controller.experiments.tidy import write_csv
from chargectl.controller.planners.registry import PLANNERS

_MOST = {"chargers": MAX_CHARGERS, "sensors": MAX_SENSORS, "capacity": 1e9}


def command(
    vary: Annotated[
        Literal["chargers", "sensors", "capacity"] | None,
        typer.Option(help="[default: all three, as in the paper's Fig. 5]"),
    ] = None,
    values: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Of what is varied; capacity is in mJ.")
    ] = None,
    planners: Annotated[str, typer.Option(metavar="A,B,...")] = "refined,wgp,genetic,greedy,random",
    layouts: Annotated[int, typer.Option(min=1, metavar="N", help="For each point.")] = 20,
    budget: Annotated[float, typer.Option(metavar="SECONDS", help="For each plan.")] = 0.25,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A longer plan counts as unfinished.")
    ] = 1000,
    seed: Seed = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="[default: all cores]")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the means and their intervals.")
    ] = None,
    runs: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every single run, as CSV.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the means.")] = None,
    as_json: Json = False,
) -> None:
    """Compare planners over seeded layouts in the paper's setting.

    With no --vary it redraws the paper's Fig. 5 (a), (b) and (c). No testbed file is read.

    \b
    Examples:
      ctl sim sweep --plot fig5.png --csv fig5.csv
      ctl sim sweep --vary chargers --values 8,12 --planners wgp,refined --layouts 5
    """
    drawing, names = (
        plot and plots(plot),
        list(dict.fromkeys(name.strip().lower() for name in planners.split(","))),
    )
    for path in (csv, runs):
        check_target(path)
    for name in names:
        PLANNERS.load(name)
    if values and not vary:
        raise InputError("--values needs --vary, to say what they are values of.")
    axes = {vary: _values(vary, values) if values else FIGURE_5[vary]} if vary else FIGURE_5
    trials = [
        Trial(axis, value, name, seed + layout, positive(budget, "--budget"), max_periods)
        for axis in axes for value in axes[axis] for name in names for layout in range(layouts)
    ]  # fmt: skip
    outcomes = []
    with progress("Sweeping", len(trials)) as show:
        for outcome in run_trials(trials, jobs or os.cpu_count() or 1):
            outcomes.append(outcome)
            show(len(outcomes), f"{outcome.trial.vary} = {outcome.trial.value:g}")
    points = summarise(outcomes)
    if csv:
        with writing(csv) as file:
            write_csv(file, [field.name for field in fields(Point)], map(asdict, points))
    if runs:
        with writing(runs) as file:
            columns = ("vary", "value", "planner", "seed", "result", "periods", "radiated_j", "planning_s")
            write_csv(file, columns, (vars(outcome.trial) | vars(outcome) for outcome in outcomes))
    if drawing:
        drawing.plot_sweep(points, plot)
    rows = [
        (p.vary, f"{p.value:g}", p.planner, _mean(p), p.finished, p.unfinished, p.refused) for p in points
    ]
    report(
        as_json,
        {"points": list(map(asdict, points))},
        table(("Vary", "Value", "Planner", "Periods (95%)", "Finished", "Unfinished", "Refused"), rows),
    )


def _values(axis: Axis, text: str) -> list[float]:
    try:
        values = sorted({float(value) for value in text.split(",")})
    except ValueError:
        values = [0]
    if not all(0 < value <= _MOST[axis] and (axis == "capacity" or value.is_integer()) for value in values):
        raise InputError(
            f"--values should be positive numbers up to {_MOST[axis]:g}, whole for a count, such as 8,10,12."
        )
    return values


def _mean(point: Point) -> str | None:
    if point.mean_periods is None:
        return None
    return f"{point.mean_periods:.1f}" + ("" if point.ci95 is None else f" +- {point.ci95:.1f}")
