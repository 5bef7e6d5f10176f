from typing import Annotated, Literal

import typer

from chargectl.config.errors import Fault
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json, seconds
from chargectl.controller.cli.output import report
from chargectl.controller.cli.remote import ask_daemon, who
from chargectl.controller.report.words import duration
from chargectl.controller.storage.locator import StateLocator


def command(
    charger: Annotated[str, typer.Argument(metavar="ID", help="A charger.")],
    state: Annotated[Literal["on", "off"], typer.Argument(metavar="on|off", case_sensitive=False)],
    length: Annotated[
        str, typer.Option("--for", metavar="DURATION", help="How long; 0 ends a hold.")
    ] = "60s",
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Hold a charger on or off for a while.

    A hold always expires, stays within the limits, and yields to a stop.

    \b
    Example:
      ctl hold c1 on --for 60s
    """
    for_s = seconds(length, "--for")
    request = {"command": "hold", "id": charger, "on": state == "on", "for_s": for_s, "by": who("hold")}
    if (answer := ask_daemon(StateLocator.of(config), request)) is None:
        raise Fault("No daemon is running, and only a daemon can end a hold on time. Start one with: ctl run")
    told = (
        f"Holding {charger} {state} for {duration(for_s)}, as far as the limits allow."
        if for_s
        else f"{charger} is no longer held."
    )
    report(as_json, answer, [told, answer["why"]])
