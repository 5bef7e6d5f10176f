import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import typer

from chargectl.config.errors import InputError, suggest
from chargectl.config.folders import rehearsal_folder
from chargectl.controller.cli import options
from chargectl.controller.cli.output import check_plot, progress, report, warn, writing
from chargectl.controller.experiments.plots.saving import save
from chargectl.controller.record.export import COLUMNS, Row, batches, columns_of, write_csv
from chargectl.controller.record.runs import RecordedRun, recorded_runs
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.record_reader import RecordReader

Span = tuple[float, float]


def command(
    output: Annotated[Path | None, options.file("[default: standard output]", "--output", "-o")] = None,
    form: Annotated[
        Literal["csv", "jsonl"] | None, typer.Option("--format", help="[default: by the file's name, or csv]")
    ] = None,
    table: Annotated[
        Literal[*COLUMNS],  # type: ignore[valid-type]
        typer.Option(help="What a row is."),
    ] = "all",
    since: options.Since = None,
    until: options.Until = None,
    label: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only the runs that ctl run gave this label.")
    ] = None,
    plot: Annotated[Path | None, options.file("Draw the range.")] = None,
    rehearsal: options.Rehearsal = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Write the record of past periods as CSV, JSON Lines or a plot.

    It works whether or not the daemon runs.

    \b
    Examples:
      ctl export --since 2h -o run.csv
      ctl export --table readings --format jsonl
      ctl export --table runs --label "antenna A"
      ctl export --plot run.png
    """
    if output and output.suffix.lower() in (".xlsx", ".xls", ".ods", ".png", ".svg", ".pdf"):
        raise InputError(f"{output}: -o writes CSV or JSON Lines. Name a .csv or .jsonl file, or use --plot.")
    check_plot(plot)
    folder = rehearsal_folder(config) if rehearsal else Bench.of(config).record
    record, span = RecordReader(folder), options.time_range(since, until)
    runs = [] if label is None else _labelled(record, span, label)
    if not (count := sum(run.periods for run in runs) or record.count(*span)):
        empty = f"{record.path} has no period{' in that range' * bool(since or until)}. ctl run records them."
        if plot:
            raise InputError(empty)
        warn(empty)
    if plot:
        if len(runs) > 1:
            raise InputError(
                f"--plot draws one stretch of time, and {len(runs)} runs have that label. "
                "Pick one with --since and --until; --table runs has their times."
            )
        _plot(record, _times_of(runs[0]) if runs else span, count, plot)
    if as_json and not output and not plot:
        report(True, {"rows": list(_rows(record, table, span, label, count, False))}, [])
        return
    if output or not plot:
        with writing(output) as file:
            rows = _rows(record, table, span, label, count, output is not None)
            by_name = "jsonl" if output and output.suffix in (".jsonl", ".ndjson", ".json") else "csv"
            if (form or by_name) == "csv":
                write_csv(file, columns_of(record, table, *span), rows)
            else:
                file.writelines(json.dumps(row) + "\n" for row in rows)
    if written := [str(path) for path in (output, plot) if path and str(path) != "-"]:
        line = f"Wrote {count} periods to {' and '.join(written)}"
        report(as_json, {"periods": count, "files": written}, [line])


def _labelled(record: RecordReader, span: Span, label: str) -> list[RecordedRun]:
    with progress("Finding the runs", None):
        runs = recorded_runs(record, *span)
    if labelled := [run for run in runs if run.label == label]:
        return labelled
    labels = dict.fromkeys(run.label for run in runs if run.label)
    raise InputError(f'--label: no run in that range has the label "{label}". {suggest(label, labels)}')


def _times_of(run: RecordedRun) -> Span:
    return min(run.start, run.end), max(run.start, run.end)


def _rows(
    record: RecordReader, table: str, span: Span, label: str | None, count: int, shown: bool
) -> Iterator[Row]:
    with progress("Exporting", count if "period" in COLUMNS[table] else None, worthwhile=shown) as show:
        for done, rows in enumerate(batches(record, table, *span, label)):
            show(done)
            yield from rows


def _plot(record: RecordReader, span: Span, count: int, path: Path) -> None:
    from chargectl.controller.experiments.plots.record import draw_record
    from chargectl.controller.record.levels import recorded_levels

    with progress("Reading", count) as show:
        levels = recorded_levels(record, *span, show)
    save(draw_record(levels), path)
