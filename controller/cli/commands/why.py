import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, bench_of
from chargectl.controller.cli.output import report
from chargectl.controller.record.past_reasons import why_then
from chargectl.controller.report.why import why
from chargectl.controller.storage.record_reader import RecordReader


def command(
    name: Annotated[str, typer.Argument(metavar="ID", help="A charger, a sensor or an exposure point.")],
    period: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="A past period, by its number.")
    ] = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Say why a charger is on or off, how a sensor is doing, or what an exposure point gets.

    \b
    Examples:
      ctl why c3
      ctl why s9 --period 12
      ctl why desk
    """
    try:
        document, line = _from_a_status(config, name, period)
    except (InputError, Fault):
        if not (about_a_point := _exposure_point(config, name, period)):
            raise
        document, line = about_a_point
    report(as_json, document, [line])


def _from_a_status(config: Path, name: str, period: int | None) -> tuple[dict[str, Any], str]:
    lead = ""
    status = None if period is not None else ask_daemon(config, {"command": "status"})
    live = status is not None
    if status is not None:
        period, at, sentence = status["period"], status["time"], why(status, name)
    else:
        if period is None:
            if not (last := RecordReader(bench_of(config).record).period()):
                raise Fault("No daemon has run here, so nothing is charging. Start one with: ctl run")
            period, lead = last["period"], "No daemon is running here. "
        at, sentence = why_then(RecordReader(bench_of(config).record), name, period)
        lead += f"In period {period}, at {time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(at))}: "
    return {"id": name, "period": period, "time": at, "live": live, "why": sentence}, lead + sentence


def _exposure_point(config: Path, name: str, period: int | None) -> tuple[dict[str, Any], str] | None:
    """Exposure points are only in the testbed file, which is slow to load, so they are tried last."""
    from chargectl.controller.cli.loading import load_testbed
    from chargectl.controller.report.exposure import why_exposure

    try:
        testbed = load_testbed(config)
    except InputError:
        return None
    if name not in [point.id for point in testbed.limits.exposure]:
        return None
    status: Mapping[str, Any] | None
    if period is None:
        status = ask_daemon(config, {"command": "status"})
    elif not (status := RecordReader(bench_of(config).record).period(period)):
        return None
    sentence = why_exposure(testbed, name, status)
    when = {key: status[key] if status else None for key in ("period", "time")}
    lead = f"In period {period}: " if period is not None else "" if status else "No daemon is running here. "
    return {"id": name, **when, "live": bool(status) and period is None, "why": sentence}, lead + sentence
