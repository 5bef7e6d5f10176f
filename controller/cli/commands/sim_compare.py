from pathlib import Path
from typing import Annotated

import typer

from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import (
    DEFAULT_CONFIG,
    Budget,
    Config,
    GoalOption,
    Jobs,
    Json,
    Length,
    ModelOption,
    Planners,
    Seed,
    WithOption,
    WorldOption,
    planner_names,
    positive,
    seconds,
)
from chargectl.controller.cli.output import check_plot, check_target, progress, report, writing
from chargectl.controller.experiments.compare import compare
from chargectl.controller.experiments.simulate import MAX_ROUND_PERIODS
from chargectl.controller.record.export import write_csv


def command(
    planners: Planners = "wgp,refined",
    world: WorldOption = "exact",
    imperfections: WithOption = None,
    repeats: Annotated[int, typer.Option(min=1, max=10**6, metavar="N", help="For each planner.")] = 10,
    seed: Seed = 0,
    goal: GoalOption = None,
    length: Length = None,
    rounds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Fill this many times, and judge only the last.")
    ] = None,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A longer round counts as unfinished.")
    ] = MAX_ROUND_PERIODS,
    model: ModelOption = None,
    budget: Budget = None,
    jobs: Jobs = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each run.")] = None,
    means: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the means and the differences, as CSV.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a figure for a paper.")] = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Compare planners on your own testbed, with the same seeds for each.

    It gives means and paired differences from the first planner, with 95% intervals. Unfinished runs
    are counted apart.

    \b
    Examples:
      ctl sim compare --planners wgp,refined,mine.py --world survey --repeats 20 --plot compare.pdf
      ctl sim compare --goal sustain --for 2h --csv runs.csv
    """
    check_plot(plot)
    for path in (csv, means):
        check_target(path)
    testbed = load_testbed(config, model=model)
    with progress("Comparing", 1) as show:
        comparison = compare(
            testbed,
            planner_names(planners),
            world=world,
            imperfections=imperfections or [],
            repeats=repeats,
            seed=seed,
            goal=goal,
            budget_s=None if budget is None else positive(budget, "--budget"),
            duration_s=None if length is None else seconds(length, "--for"),
            rounds=rounds,
            max_periods=max_periods,
            jobs=jobs,
            on_progress=show,
        )
    if csv:
        with writing(csv) as file:
            write_csv(file, list(comparison.runs[0]), comparison.runs)
    if means:
        rows = [*comparison.means, *comparison.differences]
        columns = list(dict.fromkeys(["planner", "baseline", "pairs", *rows[0]]))
        with writing(means) as file:
            write_csv(file, columns, (dict.fromkeys(columns) | row for row in rows))
    if plot:
        comparison.plot(plot)
    report(as_json, comparison.to_dict(), comparison.lines())
