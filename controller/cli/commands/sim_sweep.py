from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.choices import ModelWithoutFile
from chargectl.config.errors import InputError
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS
from chargectl.controller.cli import options
from chargectl.controller.cli.output import check_plot, check_target, progress, report, table, writing
from chargectl.controller.experiments.parallel import in_parallel
from chargectl.controller.experiments.plots.saving import save
from chargectl.controller.experiments.sweep import (
    FIGURE_5,
    Axis,
    SweepPoint,
    SweepTrial,
    run_trial,
    summarise,
)
from chargectl.controller.planners.registry import PLANNERS
from chargectl.controller.record.export import write_csv
from chargectl.sim.world import WORLD_NAMES

_MOST = {"chargers": MAX_CHARGERS, "sensors": MAX_SENSORS, "capacity": 1e9}


def command(
    vary: Annotated[Axis | None, typer.Option(help="[default: all three, as in the paper's Fig. 5]")] = None,
    values: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Of what is varied; capacity is in mJ.")
    ] = None,
    planners: options.Planners = "refined,wgp,genetic,greedy,random",
    world: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Run the closed loop in it: {', '.join(WORLD_NAMES)}.")
    ] = None,
    imperfections: options.Imperfections = None,
    model: Annotated[ModelWithoutFile, typer.Option(help="The radio model.")] = "learned",
    layouts: Annotated[int, typer.Option(min=1, metavar="N", help="For each point.")] = 20,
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

    With no --vary it redraws the paper's Fig. 5 (a), (b) and (c). No testbed file is read.

    \b
    Examples:
      ctl sim sweep --plot fig5.png --csv fig5.csv
      ctl sim sweep --vary chargers --values 8,12 --planners wgp,refined --layouts 5
      ctl sim sweep --vary sensors --values 20,40 --world room --with noise_mj=0.015
    """
    check_plot(plot)
    names = options.planner_names(planners)
    check_target(csv, runs)
    for name in names:
        PLANNERS.load(name)
    if values and not vary:
        raise InputError("--values needs --vary, to say what they are values of.")
    axes = {vary: _values(vary, values) if values else FIGURE_5[vary]} if vary else FIGURE_5
    budget_s, settings = options.positive(budget, "--budget"), tuple(imperfections or ())
    if settings and not world:
        raise InputError("--with needs a --world to be imperfect, such as: --world exact")
    trials = [
        SweepTrial(axis, value, name, seed + layout, budget_s, max_periods, model, world, settings)
        for axis in axes for value in axes[axis] for name in names for layout in range(layouts)
    ]  # fmt: skip
    outcomes = []
    with progress("Sweeping", len(trials)) as show:
        for outcome in in_parallel(run_trial, trials, jobs):
            outcomes.append(outcome)
            show(len(outcomes), f"{outcome.trial.vary} = {outcome.trial.value:g}")
    points = summarise(outcomes)
    if csv:
        with writing(csv) as file:
            write_csv(file, [field.name for field in fields(SweepPoint)], map(asdict, points))
    if runs:
        with writing(runs) as file:
            columns = ("vary", "value", "planner", "seed", "result", "periods", "radiated_j", "planning_s")
            write_csv(file, columns, (vars(outcome.trial) | vars(outcome) for outcome in outcomes))
    if plot:
        from chargectl.controller.experiments.plots.sweep import draw_sweep

        save(draw_sweep(points), plot)
    rows = [
        (p.vary, f"{p.value:g}", p.planner, _mean(p), p.finished, p.unfinished, p.refused) for p in points
    ]
    report(
        as_json,
        {"world": world, "points": list(map(asdict, points))},
        table(("Vary", "Value", "Planner", "Periods (95%)", "Finished", "Unfinished", "Refused"), rows),
    )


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
    return values


def _mean(point: SweepPoint) -> str | None:
    if point.mean_periods is None:
        return None
    return f"{point.mean_periods:.1f}" + ("" if point.ci95 is None else f" +- {point.ci95:.1f}")
