from pathlib import Path
from typing import Annotated, Literal

import typer

from chargectl.config.errors import Fault
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, who
from chargectl.controller.cli.output import report, warn
from chargectl.controller.report.words import duration, some
from chargectl.drivers import clock
from chargectl.drivers.callers import Caller
from chargectl.drivers.control import Message


def command(
    chargers: Annotated[list[str], typer.Argument(metavar="ID...", help="Chargers, or: all")],
    state: Annotated[Literal["on", "off"], typer.Argument(metavar="on|off", case_sensitive=False)],
    length: Annotated[str, options.duration("How long; 0 ends a hold.", "--for")] = "60s",
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Hold chargers on or off for a while.

    A hold always expires. Hold-offs add up, and outlast a restart. A hold-on needs a daemon, stays within the
    limits, and yields to any stop or hold-off.

    \b
    Example:
      ctl hold c1 c2 on --for 60s
    """
    for_s = options.seconds(length, "--for")
    named = chargers[0] if len(chargers) == 1 else chargers
    request = {"command": "hold", "id": named, "on": state == "on", "for_s": for_s}
    answer = ask_daemon(config, request | {"by": who("hold")})
    if answer is None and state == "on":
        raise Fault("No daemon is running, and only a daemon can end a hold on time. Start one with: ctl run")
    answer = answer or _with_no_daemon(config, named, for_s)
    if not for_s:
        told = f"Any hold-{state} of {some(answer['ids']) or 'those'} has ended."
    elif state == "on":
        told = f"Holding {some(answer['ids'])} on for {duration(for_s)}, as far as the limits allow."
    else:
        told = f"Holding {some(answer['ids'])} off for {duration(for_s)}."
    report(as_json, answer, [told, *answer["why"].splitlines()])
    for problem in answer["problems"]:
        warn(problem, "error")
    if answer["problems"]:
        raise typer.Exit(1)


def _with_no_daemon(config: Path, named: str | list[str], for_s: float) -> Message:
    """Store or end a hold-off. The boards are switched off too, since a daemon may have been killed."""
    from chargectl.controller.shutoff.emergency_stop import EmergencyStop, share_inhibits
    from chargectl.controller.shutoff.hold_offs import NOT_STORED, end_hold_offs, hold_off, named_chargers

    stop = EmergencyStop(config)
    bench, inhibits = stop.bench, stop.bench.inhibits
    if not bench.testbed:
        raise bench.problem or Fault("The testbed file cannot be read.")
    chargers = named_chargers(named, bench.testbed)
    if for_s:
        key = hold_off(inhibits, bench.testbed, chargers, for_s, by=who("hold")).id
        inhibits.save()
        stop.problems += [NOT_STORED.format(folder=inhibits.folder)] if key in inhibits.unsaved else []
        stop.switch_off()
    else:
        share_inhibits(bench)
        end_hold_offs(inhibits, bench.testbed, chargers, Caller(clock.now()))
    failures = [
        f'board "{b}" MAY STILL BE ON: {off.reason}' for b, off in stop.outcomes.items() if off.failed
    ]
    problems = [*stop.problems, *failures, *filter(None, [share_inhibits(bench)])]
    ids = [bench.testbed.chargers[number].id for number in chargers]
    why = "No daemon is running here."
    return {"id": named, "on": False, "for_s": for_s, "ids": ids, "why": why, "problems": problems}
