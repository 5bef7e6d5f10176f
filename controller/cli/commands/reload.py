import typer

from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask_daemons, who
from chargectl.controller.cli.output import report, warn, warn_not_off
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.drivers.control import Message

_PATIENCE_S = 85.0  # longer than the daemon takes to validate a file, and within systemd's 90 s


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Have the daemon take up its edited testbed file, by way of all off.

    Stops, holds off, limits and what was learned are kept. A file that would not start is refused, and
    the daemon goes on with the old one.

    \b
    Example:
      ctl reload -c testbed.toml
    """
    found = StateLocator.of(config)
    request = {"command": "reload", "config": str(config.resolve()), "by": who("reload")}
    if len(ask_daemons(found, {"command": "ping"})) > 1:  # the ping also finds a frozen daemon in seconds
        _ask_all(found, request | {"step": "try"})
        request["step"] = "take up"
    ours = _ask_all(found, request)
    warnings = list(dict.fromkeys(warning for answer in ours for warning in answer["warnings"]))
    not_off = {board: reason for answer in ours for board, reason in answer["not_off"].items()}
    for warning in warnings:
        warn(warning)
    document = {"reloaded": True, "warnings": warnings, "not_off": not_off}
    report(as_json, document, [f"The daemon has taken up {config}."])
    warn_not_off(not_off)
    if not_off:
        raise typer.Exit(1)


def _ask_all(found: StateLocator, request: Message) -> list[Message]:
    """The answers of the daemons that run on this file. Raises if any refuses."""
    answers = ask_daemons(found, request, _PATIENCE_S)
    ours = [answer for answer in answers if "other_file" not in answer]
    if answers and not ours:
        raise InputError(f"The daemon runs on {answers[0]['other_file']}. Name that file with -c.")
    if not ours:
        raise Fault("No daemon is running here, or it has just ended. Start one with: ctl run")
    if refusal := next((answer for answer in ours if "error" in answer), None):
        if any("warnings" in answer for answer in ours):
            raise Fault(
                f"{refusal['error']} Another daemon has taken the file up, so THEIR LIMITS MAY DIFFER. "
                "Run ctl stop, and reload again or restart them."
            )
        if refusal.get("fault"):
            raise Fault(refusal["error"])
        refused = "The reload is refused, and the daemon goes on with the old file."
        raise InputError(*refusal["error"].splitlines(), refused)
    return ours
