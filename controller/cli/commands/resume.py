from chargectl.config.errors import Fault
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemon, who
from chargectl.controller.cli.output import report, warn
from chargectl.controller.report.words import some
from chargectl.controller.shutoff.emergency_stop import share_stops
from chargectl.controller.shutoff.state_locator import StateLocator


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Release an emergency stop.

    If the daemon does not answer, the stop stays in force.

    \b
    Example:
      ctl resume -c testbed.toml
    """
    found = StateLocator.of(config)
    stops = found.stops()
    problem = share_stops(found, stops)
    given = stops.known()
    # The daemon is asked before any file is touched, so that a resume which fails leaves the stop whole.
    # The ping fails if any daemon is frozen, or else a standby would release the stop for a frozen leader.
    answer = ask_daemon(found, {"command": "ping"})
    answer = answer and ask_daemon(found, {"command": "resume", "by": who("resume")})
    try:
        stops.release(given)
    except OSError as error:
        raise Fault(f"The stop cannot be released ({error}). Check the state folder's permissions.") from None
    if problem := problem or share_stops(found, stops):
        warn(problem)
    running, released = answer is not None, list(given.values()) or (answer or {}).get("released", [])
    lines = [f"Released the stop by {reason}." for reason in dict.fromkeys(released)]
    lines = lines or ["There was no stop to release."]
    if released:
        no_daemon = "No daemon is running here. Start one with: ctl run"
        goes_on = "Charging goes on from the next period."
        if held := answer and answer.get("held_off"):
            goes_on = f"A hold still keeps {some(held)} off. To end it, run: ctl hold all off --for 0"
        lines.append(goes_on if running else no_daemon)
    document = {"stopped": False, "released": released, "daemon": "running" if running else "none"}
    report(as_json, document, lines)
