from typing import Annotated

import typer

from chargectl.controller.cli.loading import all_cautions, load_testbed
from chargectl.controller.cli.options import DEFAULT_CONFIG, Budget, Config, Json, Model, Planner
from chargectl.controller.cli.output import warn
from chargectl.controller.cli.running import conclude, run_daemon


def command(
    until_full: Annotated[bool, typer.Option("--until-full", help="End after one round.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Decide on live readings, and switch nothing.")
    ] = False,
    planner: Planner = None,
    model: Model = None,
    budget: Budget = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Run the daemon: read, plan and switch, period after period.

    It starts with everything off, and switches everything off when it ends.

    \b
    Example:
      ctl run --until-full
    """
    testbed = load_testbed(config, planner, model, budget, wired=not dry_run)
    for caution in all_cautions(testbed):
        warn(caution)
    service = run_daemon(testbed, config, until_full=until_full, dry_run=dry_run)
    conclude(service, as_json, until_full)
