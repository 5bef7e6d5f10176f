import time
from typing import Annotated

import typer

from config.errors import InputError
from controller.cli.options import DEFAULT_CONFIG, Config, Json
from controller.cli.output import Fault, report
from controller.cli.remote import ask_daemon, last_status
from controller.core.why import why
from drivers.storage.record import RecordReader
from drivers.storage.whereabouts import Whereabouts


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
    found, live = Whereabouts.of(config), False
    if period is not None:
        record = RecordReader(found.folder)
        if (status := record.period(period)) is None:
            last = record.period()
            known = (
                f"The last is {last['period']}; [store] keep_days says how far back it goes"
                if last
                else "It is empty"
            )
            raise InputError(f"Period {period} is not on the record. {known}.")
    else:
        live = bool(status := ask_daemon(found, {"command": "status"}))
        if not (status := status or last_status(found)):
            raise Fault(
                "No daemon is running, and none has run, so nothing is charging. Start one with: ctl run"
            )
    sentence, when = why(status, name), time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(status["time"]))
    lead = (
        ""
        if live
        else f"{'No daemon is running here. ' * (period is None)}In period {status['period']}, at {when}: "
    )
    report(
        as_json,
        {"id": name, "period": status["period"], "time": status["time"], "live": live, "why": sentence},
        [lead + sentence],
    )
