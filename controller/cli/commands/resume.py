from contextlib import suppress

import typer

from chargectl.config.errors import Fault
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, who
from chargectl.controller.cli.output import report, warn
from chargectl.controller.report.words import some
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.emergency_stop import share_inhibits
from chargectl.drivers import clock


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Release an emergency stop.

    It releases every stop that was given before it. If the daemon does not answer, they stay in force.

    \b
    Example:
      ctl resume -c testbed.toml
    """
    bench = Bench.of(config, even_if_unknown=True)
    unshared = share_inhibits(bench)
    stops = bench.inhibits.stops()
    # The daemon is asked before any file is touched, so that a resume which fails leaves the stop whole.
    answer = ask_daemon(config, {"command": "resume", "by": who("resume"), "asked_at": clock.now()})
    with suppress(*[Fault] if answer else []):  # Beside a daemon, only copies of its stops can be left.
        bench.inhibits.end(stops)
    if unshared := unshared or share_inhibits(bench):
        warn(unshared)
    released = (answer and answer["released"]) or [stop.in_words() for stop in stops]
    stopped = answer["stopped"] if answer else bool(bench.inhibits.stops())
    lines = [f"Released the stop by {reason}." for reason in dict.fromkeys(released)]
    if stopped:
        lines.append("Another stop has come in meanwhile, and stays in force. See: ctl status")
    elif not released:
        lines.append("There was no stop to release.")
    elif not answer:
        lines.append("No daemon is running here. Start one with: ctl run")
    elif held := answer["held_off"]:
        lines.append(f"A hold still keeps {some(held)} off. To end it, run: ctl hold all off --for 0")
    else:
        lines.append("Charging goes on from the next period.")
    report(
        as_json, {"stopped": stopped, "released": released, "daemon": "running" if answer else "none"}, lines
    )
    if stopped:
        raise typer.Exit(1)
