from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.errors import InputError
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import (
    DEFAULT_CONFIG,
    Budget,
    Config,
    GoalOption,
    Json,
    Length,
    ModelOption,
    PlannerOption,
    Seed,
    WithOption,
    WorldOption,
    seconds,
)
from chargectl.controller.cli.output import check_plot, progress, report
from chargectl.controller.experiments.simulate import MAX_ROUND_PERIODS, simulate
from chargectl.controller.planners.search.climbing import are_many


def command(
    world: WorldOption = "exact",
    imperfections: WithOption = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Fill empty sensors this many times, keeping what was learned."
        ),
    ] = None,
    length: Length = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run, or its last round.")
    ] = None,
    seed: Seed = 0,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A round is given up after this many.")
    ] = MAX_ROUND_PERIODS,
    goal: GoalOption = None,
    planner: PlannerOption = None,
    model: ModelOption = None,
    budget: Budget = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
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
        run = simulate(
            testbed,
            world=world,
            imperfections=imperfections or [],
            seed=seed,
            duration_s=None if length is None else seconds(length, "--for"),
            rounds=rounds,
            max_periods=max_periods,
            on_progress=show,
        )
    if plot:
        run.plot(plot)
    report(as_json, run.to_dict(), run.lines())
    if not all(each.complete for each in (*run.earlier_rounds, run)):
        raise typer.Exit(3)
