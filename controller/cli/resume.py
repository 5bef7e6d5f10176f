from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.output import report, warn
from chargectl.controller.cli.remote import ask_daemon, share_stops, who
from chargectl.controller.storage.locator import StateLocator
from chargectl.controller.storage.stops import Stops


def command(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Release an emergency stop.

    \b
    Example:
      ctl resume -c testbed.toml
    """
    found, released = StateLocator.of(config), list[str]()
    for folder in found.folders:
        stops = Stops(folder)
        problem = share_stops(found, stops)
        released += map(stops.reason, tokens := stops.tokens())
        stops.release(tokens)
        if problem := problem or share_stops(found, stops):
            warn(problem)
    running = ask_daemon(found, {"command": "resume", "by": who("resume"), "stored": True}) is not None
    lines = [f"Released the stop by {reason}." for reason in dict.fromkeys(released)] or [
        "There was no stop to release."
    ]
    if released:
        lines.append(
            "Charging goes on from the next period."
            if running
            else "No daemon is running here. Start one with: ctl run"
        )
    report(
        as_json, {"stopped": False, "released": released, "daemon": "running" if running else "none"}, lines
    )
