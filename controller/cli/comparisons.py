"""What `ctl compare` and `ctl sim compare` share: their options, and how they report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.controller.cli import options
from chargectl.controller.cli.output import report, writing
from chargectl.controller.experiments.compare import Comparison
from chargectl.controller.record.export import write_csv

Repeats = Annotated[int, typer.Option(min=1, max=10**6, metavar="N", help="For each planner.")]
MaxPeriods = Annotated[int, typer.Option(min=1, metavar="N", help="A longer round counts as unfinished.")]
Csv = Annotated[Path | None, options.file("Write a row for each run.")]
Means = Annotated[Path | None, options.file("Write the means and the differences, as CSV.")]
Plot = Annotated[Path | None, options.file("Draw a figure for a paper.")]


def write_runs(path: Path | None, runs: Sequence[dict[str, Any]]) -> None:
    if path and runs:
        with writing(path) as file:
            write_csv(file, list(runs[0]), runs)


def conclude(
    comparison: Comparison,
    means: Path | None,
    plot: Path | None,
    as_json: bool,
    more: dict[str, Any] | None = None,
    lines: Sequence[str] = (),
) -> None:
    if means:
        rows = [*comparison.means, *comparison.differences]
        columns = list(dict.fromkeys(["planner", "baseline", "pairs", *rows[0]]))
        with writing(means) as file:
            write_csv(file, columns, (dict.fromkeys(columns) | row for row in rows))
    if plot:
        comparison.plot(plot)
    report(as_json, comparison.to_dict() | (more or {}), [*comparison.lines(), *lines])
    if comparison.unscored:
        raise typer.Exit(3)
