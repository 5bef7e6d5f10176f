"""How `ctl stop` and `ctl off` report."""

import typer

from chargectl.controller.bench.halt import Halt
from chargectl.controller.cli.output import report, warn, warn_not_off
from chargectl.controller.report.offs import off_lines, off_report


def conclude(halt: Halt, as_json: bool, lines: list[str]) -> None:
    boards = off_report(halt.outcomes)
    for warning in halt.warnings:
        warn(warning)
    if halt.daemon == "frozen":
        lines.append("The daemon does not answer, so the boards were tried directly.")
    lines += off_lines(halt.outcomes) if halt.outcomes else ["There is no physical board to switch."]
    document = {"stopped": halt.stopped, "daemon": halt.daemon, **boards, "problems": halt.problems}
    report(as_json, document, lines)
    warn_not_off(boards["not_off"])
    for problem in halt.problems:
        warn(problem, "error")
    if boards["not_off"] or halt.problems:
        raise typer.Exit(1)
