import shutil
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, bench_of, last_status
from chargectl.controller.cli.output import report, say
from chargectl.controller.cli.status_text import status_lines

_WATCH_S = 1.0


def command(
    watch: Annotated[
        bool, typer.Option("--watch", "-w", help="Show it afresh every second, until Ctrl-C.")
    ] = False,
    everything: Annotated[
        bool, typer.Option("--all", help="List every board, charger and sensor, however many.")
    ] = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Show the mode, the faults, the boards, the chargers, and the sensors by need.

    Of a large testbed it lists only what needs attention. The exit code is 1 if no daemon is running.

    \b
    Example:
      ctl status --watch
    """
    if watch and as_json:
        raise InputError(
            "--json prints one document, so it cannot go with --watch. Poll it, or GET /api/status."
        )
    while watch:
        try:
            _redraw(list(status_lines(_fetch(config), everything=everything)))
        except Fault as error:
            _redraw([str(error)])
        time.sleep(_WATCH_S)
    status = _fetch(config)
    report(as_json, status, status_lines(status, everything=everything))
    if not status["running"]:
        raise typer.Exit(1)


def _fetch(config: Path) -> dict[str, Any]:
    if status := ask_daemon(config, {"command": "status"}):
        return status | {"running": True}
    bench = bench_of(config)
    inhibits = bench.inhibits.read()
    stops = [each.in_words() for each in inhibits if each.kind == "stop"]
    return {
        "running": False,
        "name": bench.name,
        "mode": "stopped" if stops else "down",
        "stops": stops,
        "inhibits": [each.described(bench.testbed) for each in inhibits],
        "last": last_status(bench),
    }


def _redraw(lines: list[str]) -> None:
    if sys.stdout.isatty():
        columns, rows = shutil.get_terminal_size()
        if len(lines) >= rows:
            hidden = len(lines) - rows + 2
            lines = [*lines[: rows - 2], f"... and {hidden} more lines, which ctl status shows"]
        sys.stdout.write("\x1b[H\x1b[J")
        say(*(line if len(line) <= columns else line[: columns - 3] + "..." for line in lines))
    else:
        say(*lines, "")
