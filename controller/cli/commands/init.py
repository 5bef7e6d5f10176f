from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

import typer

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.config.table_settings import TableSettings
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import LoadNotes
from chargectl.controller.cli.output import report, writing
from chargectl.controller.cli.starter_file import StarterFile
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
      ctl init --sensors motes.csv -c motes.toml
      ctl init --sensors motes.txt --columns id,-,x_cm,y_cm
    """
    if config.exists() and not force:
        raise InputError(f"{config} exists already. Name another file with -c, or replace it with --force.")
    if sensors and example != "bench":
        raise InputError("--sensors starts from the example bench. Leave --example out.")
    if not sensors and (id_column or columns or read_as or ignore):
        raise InputError(
            "--id-column, --columns, --read-as and --ignore speak of a table. Name it with --sensors."
        )
    text = files("chargectl.config").joinpath(f"examples/{example}.toml").read_text("utf-8")
    starter = None
    if sensors:
        table = TableSettings(
            file=str(sensors),
            id_column=int(id_column) if id_column and id_column.isdecimal() else id_column,
            columns=[name.strip() for name in columns.split(",")] if columns else None,
            read_as=dict(map(_pair, read_as or [])),
            ignore=ignore or [],
        )
        starter = StarterFile.of(table, config.absolute().parent)
        text = text[: text.index("[[boards]]")] + starter.toml
    notes = LoadNotes()
    testbed = _write_if_valid(config, text, notes)
    if starter and starter.shortcoming:
        notes.warn(starter.shortcoming)
    sizes = {"chargers": len(testbed.chargers), "sensors": len(testbed.sensors)}
    option = "" if config == options.DEFAULT_CONFIG else f" -c {config}"
    lines = [
        f"Wrote {config}, with {' and '.join(counted(count, key[:-1]) for key, count in sizes.items())}.",
        *notes.lines(),
    ]
    if starter and not starter.shortcoming:
        lines.append("The chargers are suggestions that reach every sensor. Put your own in their place.")
    lines.append(f"Edit it, then run: ctl check{option} && ctl plan --dry-run{option}")
    tables = [table.document() for table in notes.tables]
    report(as_json, {"config": str(config), **sizes, "tables": tables, "warnings": notes.warnings}, lines)


def _pair(option: str) -> tuple[str, str]:
    column, _, name = option.rpartition("=")
    if not column or not name:
        raise InputError(f'--read-as {option}: give the column and what it holds, such as "Across=x (cm)".')
    return column.strip(), name.strip()


def _write_if_valid(config: Path, text: str, notes: LoadNotes) -> Testbed:
    draft = config.with_name(f".{config.name}.new")
    try:
        with writing(draft) as file:
            file.write(text)
        testbed = notes.load(draft, shown_as=config)
        draft.replace(config)
    except InputError as error:
        raise InputError(*(problem.replace(str(draft), str(config)) for problem in error.problems)) from None
    finally:
        draft.unlink(missing_ok=True)
    return testbed
