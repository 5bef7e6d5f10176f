from typing import Annotated

import typer

from chargectl.controller.cli import comparisons, options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import check_plot, check_target, progress
from chargectl.controller.experiments.compare import compare
from chargectl.controller.experiments.simulate import MAX_ROUND_PERIODS


def command(
    planners: options.Planners = "wgp,refined",
    world: options.World = "auto",
    imperfections: options.Imperfections = None,
    repeats: comparisons.Repeats = 10,
    seed: options.Seed = 0,
    goal: options.Goal = None,
    length: options.Length = None,
    rounds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Fill this many times, and judge only the last.")
    ] = None,
    max_periods: comparisons.MaxPeriods = MAX_ROUND_PERIODS,
    model: options.Model = None,
    budget: options.Budget = None,
    jobs: options.Jobs = None,
    csv: comparisons.Csv = None,
    means: comparisons.Means = None,
    plot: comparisons.Plot = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Compare planners on your own testbed, with the same seeds for each.

    It gives means and paired differences from the first planner, with 95% intervals. Unfinished runs
    are counted apart. With --world none nothing is simulated, and each run is one plan, as in the paper.

    \b
    Examples:
      ctl sim compare --planners wgp,refined,mine.py --world survey --repeats 20 --plot compare.pdf
      ctl sim compare --goal sustain --for 2h --csv runs.csv
    """
    check_plot(plot)
    check_target(csv, means)
    testbed = load_testbed(config, model=model)
    with progress("Comparing", 1) as show:
        comparison = compare(
            testbed,
            options.planner_names(planners),
            world=world,
            imperfections=imperfections or [],
            repeats=repeats,
            seed=seed,
            goal=goal,
            budget_s=None if budget is None else options.positive(budget, "--budget"),
            duration_s=options.optional_seconds(length, "--for"),
            rounds=rounds,
            max_periods=max_periods,
            jobs=jobs,
            on_progress=show,
        )
    comparisons.write_runs(csv, comparison.runs)
    comparisons.conclude(comparison, means, plot, as_json)
