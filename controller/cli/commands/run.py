import math
from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import OnTable
from chargectl.controller.cli import options
from chargectl.controller.cli.daemon_run import conclude, run_testbed
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import warn
from chargectl.controller.cli.script_run import run_script
from chargectl.controller.core.core import Core
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.edited_files import WatchedFiles
from chargectl.controller.daemon.start_checks import all_cautions
from chargectl.controller.shutoff.bench import Bench
from chargectl.drivers import clock

_LONGEST_LABEL = 200


def command(
    until_full: Annotated[
        bool, typer.Option("--until-full", help="Fill every sensor once, and then end.")
    ] = False,
    length: Annotated[str | None, options.duration("End after this long.", "--for")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Decide on live readings, and switch nothing.")
    ] = False,
    script: Annotated[
        Path | None, options.file("Follow a table with the columns on and periods, and then end.")
    ] = None,
    label: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Mark this run on the record, for ctl export.")
    ] = None,
    goal: options.Goal = None,
    planner: options.Planner = None,
    model: options.Model = None,
    budget: options.Budget = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Run the daemon: read, plan and switch, period after period.

    It starts with everything off, and switches everything off when it ends.

    \b
    Examples:
      ctl run --until-full
      ctl run --goal sustain --for 2h
      ctl run --script steps.csv --label "antenna A"
    """
    if script and (until_full or planner or goal or length):
        raise InputError(
            "A script says what is on and when to end. Leave out --until-full, --for, --goal and --planner."
        )
    if until_full and goal == "sustain":
        raise InputError("The goal sustain has no end, and does not fill. Leave out --until-full.")
    if label is not None and not (label.strip() and label.isprintable() and len(label) <= _LONGEST_LABEL):
        raise InputError(f"--label should be 1 to {_LONGEST_LABEL} printable characters.")

    length_s = math.inf if length is None else options.positive(options.seconds(length, "--for"), "--for")

    def load(on_table: OnTable) -> Testbed:
        aim = "fill" if until_full else goal
        return load_testbed(config, planner, model, budget, not dry_run, on_table, aim).with_no_end()

    testbed, files = WatchedFiles.read(config, load)
    bench = Bench(config, testbed)
    for caution in all_cautions(bench, testbed):
        warn(caution)
    if script:
        run_script(testbed, files, script, label=label, dry_run=dry_run, as_json=as_json)
        return
    finished = Core.round_over if until_full else None
    run_options = RunOptions(
        bench=bench, dry_run=dry_run, label=label, finished=finished, ends_at=clock.now() + length_s
    )
    service = run_testbed(testbed, run_options, files, load)
    conclude(service, as_json, until_full, extra={})
