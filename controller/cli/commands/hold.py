from typing import Annotated, Literal

import typer

from chargectl.config.errors import Fault
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, who
from chargectl.controller.cli.output import report, warn
from chargectl.controller.report.words import duration, some
from chargectl.controller.shutoff.state_locator import StateLocator


def command(
    chargers: Annotated[list[str], typer.Argument(metavar="ID...", help="Chargers, or: all")],
    state: Annotated[Literal["on", "off"], typer.Argument(metavar="on|off", case_sensitive=False)],
    length: Annotated[str, options.duration("How long; 0 ends a hold.", "--for")] = "60s",
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Hold chargers on or off for a while.

    A hold always expires, stays within the limits, and yields to a stop.

    \b
    Example:
      ctl hold c1 c2 on --for 60s
    """
    for_s = options.seconds(length, "--for")
    named = chargers[0] if len(chargers) == 1 else chargers
    request = {"command": "hold", "id": named, "on": state == "on", "for_s": for_s, "by": who("hold")}
    if (answer := ask_daemon(StateLocator.of(config), request)) is None:
        raise Fault("No daemon is running, and only a daemon can end a hold on time. Start one with: ctl run")
    ids, limited = answer.get("ids", chargers), ", as far as the limits allow" * (state == "on")
    told = (
        f"Holding {some(ids)} {state} for {duration(for_s)}{limited}."
        if for_s
        else f"{some(ids)} {'is' if len(ids) == 1 else 'are'} no longer held."
    )
    report(as_json, answer, [told, *answer["why"].splitlines()])
    if problems := answer.get("problems"):
        for problem in problems:
            warn(problem, "error")
        raise typer.Exit(1)
