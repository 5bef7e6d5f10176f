import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.output import report, say, table
from chargectl.controller.cli.remote import ask_daemon, last_status
from chargectl.controller.report.words import duration, energy, power
from chargectl.controller.storage.locator import StateLocator

_WATCH_S = 1.0


def command(
    watch: Annotated[
        bool, typer.Option("--watch", "-w", help="Show it afresh every second, until Ctrl-C.")
    ] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Show the mode, the boards, the broker, every charger and every sensor.

    The exit code is 1 if no daemon is running.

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
            _redraw(list(_lines(_fetch(config))))
        except Fault as error:
            _redraw([str(error)])
        time.sleep(_WATCH_S)
    status = _fetch(config)
    report(as_json, status, _lines(status))
    if not status["running"]:
        raise typer.Exit(1)


def _fetch(config: Path) -> dict[str, Any]:
    found = StateLocator.of(config)
    if status := ask_daemon(found, {"command": "status"}):
        return status | {"running": True}
    reasons = found.stops().reasons()
    mode = "stopped" if reasons else "down"
    return {"running": False, "name": found.name, "mode": mode, "stops": reasons, "last": last_status(found)}


def _redraw(lines: list[str]) -> None:
    if sys.stdout.isatty():
        columns, rows = shutil.get_terminal_size()
        if len(lines) >= rows:
            lines = [
                *lines[: rows - 2],
                f"... and {len(lines) - rows + 2} more lines, which ctl status shows",
            ]
        sys.stdout.write("\x1b[H\x1b[J")
        say(*(line if len(line) <= columns else line[: columns - 3] + "..." for line in lines))
    else:
        say(*lines, "")


def _lines(status: dict[str, Any]) -> Iterator[str]:
    stops = [f"Stopped by {reason}. Release it with: ctl resume" for reason in status["stops"]]
    if not status["running"]:
        yield "No daemon is running here. Start one with: ctl run"
        yield from stops
        if last := status["last"]:
            ago = duration(max(time.time() - last["time"], 0))
            yield (
                f"The last period was {last['period']}, {ago} ago: {last['mode']}, "
                f"with {last['full']} of {len(last['sensors'])} sensors full."
            )
        return
    eta = (
        "unknown"
        if status["eta_s"] is None
        else f"about {duration(status['eta_s'])}"
        if status["eta_s"]
        else "none"
    )
    broker = status["broker"]
    yield f"{status['name']} (process {status['pid']}): {status['mode']}: {status['reason']}"
    yield from stops
    yield (
        f"Period {status['period']} of {status['period_s']:g} s each, "
        f"to {status['goal']}, by {status['planner']} on the model {status['model']}"
    )
    if status["goal"] == "fill":
        yield f"Full: {status['full']} of {len(status['sensors'])} sensors. Time to full: {eta}"
    radiated = energy(status["radiated_j"])
    yield f"Down: {status['down']} of {len(status['sensors'])} sensors. Radiated so far: {radiated}"
    state = "connected" if broker["connected"] else "NOT CONNECTED"
    counts = ", ".join(f"{count} {kind}" for kind, count in status["messages"].items() if count) or "none"
    yield (
        f"Broker: {broker['address']}, {state}. Messages: {counts}"
        if broker["address"]
        else "Broker: none; the sensors are simulated"
    )
    yield from (f"FAULT: {fault['text']}" for fault in status["faults"])
    yield ""
    yield from table(
        ("Board", "Driver", "State"), ((b["id"], b["driver"], b["state"]) for b in status["boards"])
    )
    yield ""
    blind = {board["id"] for board in status["boards"] if board["state"] == "unconfirmed"}
    rows = [
        (
            c["id"],
            c["commanded"],
            "unconfirmed" if c["board"] in blind else c["confirmed"],
            c["switchings"],
            c["reason"],
        )
        for c in status["chargers"]
    ]
    yield from table(("Charger", "Commanded", "Confirmed", "Switchings", "Why"), rows)
    yield ""
    yield from table(
        ("Sensor", "Energy (mJ)", "Level", "Uses", "Down in", "Age", "Telemetry", "State"),
        map(_sensor_row, status["sensors"]),
    )


def _sensor_row(sensor: dict[str, Any]) -> tuple[object, ...]:
    stored, age, left = sensor["energy_mj"], sensor["age_s"], sensor["down_in_s"]
    return (
        sensor["id"],
        None if stored is None else f"{stored:.4g}",
        None if stored is None else f"{stored / (sensor['capacity_mj'] or 1):.0%}",
        power(sensor["consumption_uw"] / 1e6) if sensor["consumption_uw"] else None,
        "DOWN" if sensor["down"] else None if left is None else duration(left),
        None if age is None else duration(age),
        sensor["telemetry"],
        sensor["state"],
    )
