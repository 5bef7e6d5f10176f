import os
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from chargectl.config.errors import InputError
from chargectl.config.measurements import read_energies
from chargectl.config.schema import Testbed
from chargectl.controller.cli.loading import folder_of, load_testbed
from chargectl.controller.cli.options import (
    DEFAULT_CONFIG,
    Budget,
    Config,
    Json,
    Model,
    Planner,
    Seed,
    Yes,
    seconds,
)
from chargectl.controller.cli.output import confirm, plots, progress, report, say, warn
from chargectl.controller.cli.plan_report import plan_document, plan_lines
from chargectl.controller.experiments.plan import Plan, make_plan
from chargectl.controller.planners.problem import MAX_PERIODS
from chargectl.controller.report.words import some
from chargectl.controller.storage.arrays import Arrays
from chargectl.model.arrays import Floats


def command(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print: open no port and publish nothing.")
    ] = False,
    energy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from a table with columns id and energy_mj.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Start from the sensors' readings on the broker.")
    ] = False,
    wait: Annotated[
        str | None, typer.Option(metavar="DURATION", help="For --live. [default: stale_after_s]")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the floor, the schedule and the energies.")
    ] = None,
    max_periods: Annotated[
        int, typer.Option(min=1, max=10**7, metavar="N", help="The longest schedule.")
    ] = MAX_PERIODS,
    planner: Planner = None,
    model: Model = None,
    budget: Budget = None,
    seed: Seed = 0,
    yes: Yes = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Print a schedule that fills every sensor, then ask, and charge until full.

    It starts from empty sensors, unless --energy or --live says otherwise.

    \b
    Examples:
      ctl plan --dry-run
      ctl plan --dry-run --planner wgp --plot plan.png
    """
    if energy and live:
        raise InputError("--energy and --live both say where to start. Give one of them.")
    drawing = plot and plots(plot)
    testbed = load_testbed(config, planner, model, budget, wired=not dry_run)
    start_j, learned = _start(testbed, energy, live, wait), _learned(config, testbed)
    with progress("Planning", None, worthwhile=testbed.control.budget_s > 1.5):
        plan = make_plan(testbed, start_j, learned, max_periods, seed)
    if drawing:
        drawing.plot_plan(plan, plot)
    if not dry_run:
        _charge(plan, config, yes, as_json)
        return
    report(as_json, plan_document(plan), plan_lines(plan))
    if plan.unfilled:
        raise typer.Exit(3)


def _start(testbed: Testbed, energy: Path | None, live: bool, wait: str | None) -> Floats:
    start_j = read_energies(energy, testbed) if energy else np.zeros(len(testbed.sensors))
    if live:
        from chargectl.controller.cli.hearing import live_energies

        start_j = live_energies(testbed, None if wait is None else seconds(wait, "--wait"))
    if over := [
        s.id for s, joules in zip(testbed.sensors, start_j, strict=True) if joules > 1.5 * s.capacity_j
    ]:
        warn(f"the energy of {some(over)} is far above the capacity, and is taken as full. Check the unit.")
    if unknown := [testbed.sensor_ids[sensor] for sensor in np.flatnonzero(np.isnan(start_j))]:
        warn(f"there is no energy for {some(unknown)}, so they are planned as empty.")
    return np.nan_to_num(start_j)


def _learned(config: Path, testbed: Testbed) -> Arrays | None:
    folder = folder_of(config, testbed)
    if testbed.radio.model != "learned" or not (testbed.store.redis_url or os.path.lexists(folder)):
        return None
    from chargectl.controller.storage.blobs import DamagedBlob, unpack_arrays
    from chargectl.controller.storage.record import RecordReader

    try:
        blob = None
        if testbed.store.redis_url:
            from chargectl.controller.storage.shared import Shared

            secret = testbed.store.password_file, testbed.store.password_env
            blob = Shared.at(testbed.store.redis_url, testbed.name, *secret).live("learned")
        blob = blob or RecordReader(folder).live("learned")
        return unpack_arrays(blob) if blob else None
    except (InputError, DamagedBlob) as error:
        warn(f"what was learned is left out: {error}")
        return None


def _charge(plan: Plan, config: Path, yes: bool, as_json: bool) -> None:
    from chargectl.controller.cli.running import conclude, run_daemon

    for line in plan_lines(plan):
        warn(line, "") if as_json else say(line)
    confirm("Switch the chargers on, and replan from the readings until every sensor is full?", yes)
    service = run_daemon(plan.testbed, config, until_full=True)
    conclude(service, as_json, True, plan_document(plan))
