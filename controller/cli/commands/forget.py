from typing import Annotated

import typer

from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, bench_of, who
from chargectl.controller.cli.output import report


def command(
    board: Annotated[str, typer.Argument(metavar="BOARD", help="As the fault names it.")],
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Drop a board that is gone for good.

    A board that may have been left on is still switched off after it has left the testbed file, and is a
    fault while that fails. Make sure that its chargers have no power, since this switches nothing.

    \b
    Example:
      ctl forget old-rack
    """
    if ask_daemon(config, {"command": "forget", "board": board, "by": who("forget")}) is None:
        bench_of(config).wiring.forget(board)
    report(as_json, {"forgotten": board}, [f'What earlier runs knew of board "{board}" is forgotten.'])
