from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed, with_last_run
from chargectl.controller.cli.output import check_plot, confirm, progress, report, say, warn
from chargectl.controller.experiments.plan import plan
from chargectl.controller.planners.problem import MAX_PERIODS
from chargectl.controller.planners.registry import MakePlanner
from chargectl.controller.report.words import some
from chargectl.model import build
from chargectl.model.arrays import Floats


def command(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print: open no port and publish nothing.")
    ] = False,
    energy: Annotated[Path | None, options.file("Start from a table with columns id and energy_mj.")] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Start from the sensors' readings on the broker.")
    ] = False,
    wait: Annotated[str | None, options.duration("For --live. [default: stale_after_s]")] = None,
    plot: Annotated[Path | None, options.file("Draw the room, the schedule and the energies.")] = None,
    max_periods: Annotated[
        int, typer.Option(min=1, max=10**7, metavar="N", help="The longest schedule.")
    ] = MAX_PERIODS,
    what_if: Annotated[
        str | None,
        typer.Option("--with", metavar="charger_gain_db=DB", help="What if every sensor got that much more?"),
    ] = None,
    goal: options.Goal = None,
    planner: options.Planner = None,
    model: options.Model = None,
    budget: options.Budget = None,
    seed: options.Seed = 0,
    yes: options.Yes = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Print a schedule that fills every sensor, then ask, and charge until full.

    It starts from empty sensors, unless --energy or --live says otherwise. Under the goal sustain it
    says instead whether the bench can keep its sensors alive, and then asks, and does so.

    \b
    Examples:
      ctl plan --dry-run
      ctl plan --dry-run --goal sustain --with charger_gain_db=-7
      ctl plan --dry-run --planner wgp --plot plan.png
    """
    if energy and live:
        raise InputError("--energy and --live both say where to start. Give one of them.")
    check_plot(plot)
    gain_db = _gain_db(what_if, dry_run) if what_if else 0.0
    as_given = load_testbed(config, planner, model, budget, wired=not dry_run, goal=goal)
    if planner and dry_run and as_given.control.goal == "sustain":
        warn(
            "under sustain the plan comes from a linear program, and no planner is asked. "
            "To try yours, use: ctl sim run --for 2h"
        )
    start_j, (testbed, learned) = _start(as_given, energy, live, wait), with_last_run(config, as_given)
    with progress("Planning", None, worthwhile=testbed.control.budget_s > 1.5), _planners(dry_run) as make:
        made = plan(
            testbed,
            start_j=start_j,
            max_periods=max_periods,
            seed=seed,
            charger_gain_db=gain_db,
            _learned=learned,
            _make=make,
        )
    if plot:
        made.plot(plot)
    document, lines = made.to_dict(), made.lines()
    if testbed.sensors != as_given.sensors:
        lines.append("Consumption is as the last run measured it.")
    if not dry_run:
        _charge(as_given, config, document, lines, yes=yes, as_json=as_json)
        return
    report(as_json, document, lines)
    if not made.complete:
        raise typer.Exit(3)


def _gain_db(what_if: str, dry_run: bool) -> float:
    if not dry_run:
        raise InputError("--with only asks what would happen, so it needs --dry-run.")
    key, _, value = what_if.partition("=")
    with suppress(ValueError):
        if key == "charger_gain_db":
            return float(value)
    raise InputError(
        f"--with {what_if}: a plan takes only a gain, as in charger_gain_db=-7. For the rest, "
        "use ctl sim run."
    )


def _planners(dry_run: bool) -> AbstractContextManager[MakePlanner | None]:
    """If this process goes on to switch, a plug-in planner must not have run in it."""
    if dry_run:
        return nullcontext()
    from chargectl.controller.daemon.planner_process import planners_for_daemon

    return planners_for_daemon(hung_after_s=None)


def _start(testbed: Testbed, energy: Path | None, live: bool, wait: str | None) -> Floats:
    from_full = testbed.control.goal == "sustain"
    start_j = build.capacities(testbed) * from_full
    if energy:
        from chargectl.config.tables.energies import read_energies

        start_j = read_energies(energy, testbed)
    if live:
        from chargectl.controller.cli.roll_call import live_energies

        start_j = live_energies(testbed, options.optional_seconds(wait, "--wait"))
    if over := [testbed.sensor_ids[s] for s in np.flatnonzero(start_j > 1.5 * build.capacities(testbed))]:
        warn(f"the energy of {some(over)} is far above the capacity, and is taken as full. Check the unit.")
    if unknown := [testbed.sensor_ids[sensor] for sensor in np.flatnonzero(np.isnan(start_j))]:
        warn(f"there is no energy for {some(unknown)}, so they are planned as empty.")
    return np.maximum(np.nan_to_num(start_j), 0)


def _charge(
    testbed: Testbed, config: Path, document: dict[str, Any], lines: list[str], *, yes: bool, as_json: bool
) -> None:
    from chargectl.controller.cli.daemon_run import conclude, refuse_if_stopped, run_testbed
    from chargectl.controller.core.core import Core
    from chargectl.controller.daemon.components import RunOptions
    from chargectl.controller.shutoff.bench import Bench

    for line in lines:
        warn(line, "") if as_json else say(line)
    refuse_if_stopped(bench := Bench(config, testbed))
    until_full = testbed.control.goal == "fill"
    end = "every sensor is full" if until_full else "Ctrl-C"
    confirm(f"Switch the chargers on, and replan from the readings until {end}?", yes)
    run_options = RunOptions(bench=bench, attended=True, finished=Core.round_over if until_full else None)
    service = run_testbed(testbed, run_options)
    conclude(service, as_json, until_full, document)
