from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.errors import InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import check_plot, progress, report
from chargectl.controller.experiments.simulate import MAX_ROUND_PERIODS, simulate
from chargectl.controller.planners.search.climbing import are_many
from chargectl.controller.report.words import some
from chargectl.controller.shutoff.timetable import A_MONDAY


def command(
    world: options.World = "auto",
    imperfections: options.Imperfections = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Fill empty sensors this many times, keeping what was learned."
        ),
    ] = None,
    length: options.Length = None,
    start: Annotated[
        datetime | None,
        typer.Option(
            formats=[
                "%Y-%m-%d %H:%M",
                "%Y-%m-%dT%H:%M",
                "%Y-%m-%d %H:%M:%S",
                "%Y-%m-%dT%H:%M:%S",
                "%Y-%m-%d",
            ],
            metavar="TIME",
            help='The local time to begin at, such as "2027-01-04 08:00". [default: a Monday at midnight]',
        ),
    ] = None,
    plot: Annotated[Path | None, options.file("Draw the run, or its last round.")] = None,
    seed: options.Seed = 0,
    repeats: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="Run this many seeds.")] = 1,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A round is given up after this many.")
    ] = MAX_ROUND_PERIODS,
    goal: options.Goal = None,
    planner: options.Planner = None,
    model: options.Model = None,
    budget: options.Budget = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Run the daemon's own core against a simulated room, in virtual time.

    It needs no boards or broker, and neither reads nor changes the stored state.

    \b
    Examples:
      ctl sim run --goal sustain --for 7d --plot week.png
      ctl sim run --world phases --rounds 3 --budget 0.1 --with noise_mj=0.015
    """
    if rounds and (length or goal == "sustain"):
        raise InputError("--rounds fills empty sensors, so it cannot go with --for or --goal sustain.")
    check_plot(plot)
    testbed = load_testbed(config, planner, model, budget, goal=goal)
    with progress("Simulating", 1, logged=are_many(len(testbed.chargers) * len(testbed.sensors))) as show:
        runs = [
            simulate(
                testbed,
                world=world,
                imperfections=imperfections or [],
                seed=seed + repeat,
                duration_s=options.optional_seconds(length, "--for"),
                rounds=rounds,
                max_periods=max_periods,
                start=start or A_MONDAY,
                on_progress=partial(lambda done, share, note: show((done + share) / repeats, note), repeat),
            )
            for repeat in range(repeats)
        ]
    failed = [run for run in runs if not all(each.complete for each in (*run.earlier_rounds, run))]
    shown, seeds = (failed or runs)[0], [run.seed for run in failed]
    if plot:
        shown.plot(plot)
    verdict = f"FAILED with the seeds {some(list(map(str, seeds)))}" if failed else "All passed"
    summary = ["", f"{verdict}, of {repeats} runs. Above is the seed {shown.seed}."] if repeats > 1 else []
    more = {"repeats": repeats, "failed_seeds": seeds} if repeats > 1 else {}
    report(as_json, shown.to_dict() | more, [*shown.lines(), *summary])
    if failed:
        raise typer.Exit(3)
