"""How `ctl stop` and `ctl off` report."""

import typer

from chargectl.controller.cli.output import report, warn, warn_not_off
from chargectl.controller.shutoff.emergency_stop import EmergencyStop
from chargectl.controller.shutoff.outcomes import off_lines, off_report


def report_off(stop: EmergencyStop, as_json: bool, lines: list[str]) -> None:
    boards = off_report(stop.outcomes)
    for warning in stop.warnings:
        warn(warning)
    if stop.daemon == "frozen":
        lines.append("The daemon does not answer, so the boards were tried directly.")
    lines += off_lines(stop.outcomes)
    if not (stop.outcomes or stop.problems):
        lines.append("There is no physical board to switch.")
    document = {"stopped": stop.stopped, "daemon": stop.daemon, **boards, "problems": stop.problems}
    report(as_json, document, lines)
    warn_not_off(boards["not_off"])
    for problem in stop.problems:
        warn(problem, "error")
    if boards["not_off"] or stop.problems:
        raise typer.Exit(1)
