import time
from typing import Annotated

import typer

from chargectl.config.errors import Fault
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.output import report
from chargectl.controller.cli.remote import ask_daemon
from chargectl.controller.daemon.past import why_then
from chargectl.controller.report.why import why
from chargectl.controller.storage.locator import StateLocator
from chargectl.controller.storage.record import RecordReader


def command(
    name: Annotated[str, typer.Argument(metavar="ID", help="A charger or a sensor.")],
    period: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="A past period, by its number.")
    ] = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Say why a charger is on or off, or how a sensor is doing.

    \b
    Examples:
      ctl why c3
      ctl why s9 --period 12
    """
    found, lead = StateLocator.of(config), ""
    status = None if period is not None else ask_daemon(found, {"command": "status"})
    live = status is not None
    if status is not None:
        period, at, sentence = status["period"], status["time"], why(status, name)
    else:
        if period is None:
            if not (last := RecordReader(found.folder).period()):
                raise Fault("No daemon has run here, so nothing is charging. Start one with: ctl run")
            period, lead = last["period"], "No daemon is running here. "
        at, sentence = why_then(RecordReader(found.folder), name, period)
        lead += f"In period {period}, at {time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(at))}: "
    report(
        as_json, {"id": name, "period": period, "time": at, "live": live, "why": sentence}, [lead + sentence]
    )
