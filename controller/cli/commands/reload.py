from pathlib import Path

import typer

from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.client import ask, daemons_of, who
from chargectl.controller.cli.output import report, warn, warn_not_off
from chargectl.drivers.control import Message

_PATIENCE_S = 85.0  # longer than the daemon takes to validate a file, and within systemd's 90 s


def command(config: options.Config = options.DEFAULT_CONFIG, as_json: options.Json = False) -> None:
    """Have the daemon take up its edited testbed file, by way of all off.

    Stops, hold-offs, limits and what was learned are kept. A file that would not start is refused, and
    the daemon goes on with the old one.

    \b
    Example:
      ctl reload -c testbed.toml
    """
    ours = _reload_each(config)
    warnings = list(dict.fromkeys(warning for answer in ours for warning in answer["warnings"]))
    not_off = {board: reason for answer in ours for board, reason in answer["not_off"].items()}
    for warning in warnings:
        warn(warning)
    document = {"reloaded": True, "warnings": warnings, "not_off": not_off}
    report(as_json, document, [f"The daemon has taken up {config}."])
    warn_not_off(not_off)
    if not_off:
        raise typer.Exit(1)


def _reload_each(config: Path) -> list[Message]:
    """The answers of the daemons that run on this file. Raises at the first that refuses."""
    request = {"command": "reload", "config": str(config.resolve()), "by": who("reload")}
    answers, other_file = list[Message](), None
    for daemon in daemons_of(config):
        # The ping finds a frozen daemon within seconds.
        answer = (ask(daemon, {"command": "ping"}) and ask(daemon, request, _PATIENCE_S)) or {}
        if "error" in answer and answers:
            raise Fault(
                f"{answer['error']} Another daemon has taken the file up, so THEIR LIMITS MAY DIFFER. "
                "Run ctl stop, and reload again or restart them."
            )
        if answer.get("fault"):
            raise Fault(answer["error"])
        if "error" in answer:
            refused = "The reload is refused, and the daemon goes on with the old file."
            raise InputError(*answer["error"].splitlines(), refused)
        other_file = answer.get("other_file", other_file)
        answers += [answer] if "warnings" in answer else []
    if other_file and not answers:
        raise InputError(f"The daemon runs on {other_file}. Name that file with -c.")
    if not answers:
        raise Fault("No daemon is running here, or it has just ended. Start one with: ctl run")
    return answers
