import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

import typer

from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import LoadNotes
from chargectl.controller.cli.output import report
from chargectl.controller.cli.starter_file import starter_file
from chargectl.controller.report.words import counted


def command(
    sensors: Annotated[Path | None, options.file("Take the sensors from this table.")] = None,
    id_column: Annotated[
        str | None, typer.Option(metavar="NAME_OR_NUMBER", help="Its column of ids.")
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help='All its columns in order, such as id,-,x_cm,y_cm; "-" ignores one.'
        ),
    ] = None,
    read_as: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=NAME", help='What a column holds, such as "Across=x (cm)".'),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column to leave unread.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Its sheet, in a workbook.")] = None,
    room: Annotated[
        str | None,
        typer.Option(metavar="WIDTHxDEPTH", help="The room's size in metres from (0, 0), such as 6x5."),
    ] = None,
    example: Annotated[
        Literal["bench", "paper", "powercast"], typer.Option(help="Which example to start from.")
    ] = "bench",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Write a commented testbed file.

    \b
    Examples:
      ctl init
      ctl init --example powercast -c bench.toml
      ctl init --sensors motes.csv --example powercast --room 6x5
      ctl init --sensors motes.txt --columns id,-,x_cm,y_cm
    """
    if config.exists() and not force:
        raise InputError(f"{config} exists already. Name another file with -c, or replace it with --force.")
    if not sensors and (id_column or columns or read_as or ignore or room):
        raise InputError(
            "--id-column, --columns, --read-as, --ignore and --room go with a table of sensors. Name it "
            "with --sensors."
        )
    text = files("chargectl.config").joinpath(f"examples/{example}.toml").read_text("utf-8")
    doubts = list[str]()
    if sensors:
        table = TableSettings(
            file=str(sensors),
            id_column=int(id_column) if id_column and id_column.isdecimal() else id_column,
            columns=[name.strip() for name in columns.split(",")] if columns else None,
            read_as=dict(map(_pair, read_as or [])),
            ignore=ignore or [],
            sheet=sheet,
        )
        text, doubts = starter_file(text, table, config, _outline(room) if room else None)
    notes = LoadNotes()
    testbed = notes.write_if_valid(config, text)
    for doubt in doubts:
        notes.warn(doubt)
    sizes = {"chargers": len(testbed.chargers), "sensors": len(testbed.sensors)}
    option = "" if config == options.DEFAULT_CONFIG else f" -c {config}"
    lines = [
        f"Wrote {config}, with {' and '.join(counted(count, key[:-1]) for key, count in sizes.items())}.",
        *notes.lines(),
    ]
    if sensors and testbed.placed:
        lines.append(f"The chargers are roughly placed. To place them well, run: ctl place{option} --fewest")
    lines.append(f"Edit it, then run: ctl check{option} && ctl plan --dry-run{option}")
    tables = [table.document() for table in notes.tables]
    report(as_json, {"config": str(config), **sizes, "tables": tables, "warnings": notes.warnings}, lines)


def _outline(size: str) -> list[list[float]]:
    if not (found := re.fullmatch(r"(\d*\.?\d+) *[x\u00d7] *(\d*\.?\d+) *m?", size.strip().lower())):
        raise InputError(f"--room {size}: give the width and the depth in metres, such as 6x5.")
    width, depth = map(float, found.groups())
    return [[0, 0], [width, 0], [width, depth], [0, depth]]


def _pair(option: str) -> tuple[str, str]:
    column, _, name = option.rpartition("=")
    if not column or not name:
        raise InputError(f'--read-as {option}: give the column and what it holds, such as "Across=x (cm)".')
    return column.strip(), name.strip()
