import json
import os
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer

from chargectl.config.errors import InputError
from chargectl.config.layout import read_entries
from chargectl.config.schema import Sensor, TableFile
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.output import report, writing
from chargectl.controller.report.words import counted
from chargectl.sim.layouts import charger_spots


def command(
    sensors: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the sensors from this table.")
    ] = None,
    id_column: Annotated[
        str | None, typer.Option(metavar="NAME_OR_NUMBER", help="Its column of ids.")
    ] = None,
    example: Annotated[
        Literal["bench", "paper", "powercast"], typer.Option(help="Which example to start from.")
    ] = "bench",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Write a commented testbed file.

    \b
    Examples:
      ctl init
      ctl init --example powercast -c bench.toml
      ctl init --sensors motes.csv -c motes.toml
    """
    if config.exists() and not force:
        raise InputError(f"{config} exists already. Name another file with -c, or replace it with --force.")
    if sensors and example != "bench":
        raise InputError("--sensors starts from the example bench. Leave --example out.")
    text = files("chargectl.config").joinpath(f"examples/{example}.toml").read_text("utf-8")
    if sensors:
        text = text[: text.index("[[boards]]")] + _layout(config, sensors, id_column)
    draft = config.with_name(f".{config.name}.new")
    try:
        with writing(draft) as file:
            file.write(text)
        testbed = load_testbed(draft)
        draft.replace(config)
    except InputError as error:
        raise InputError(*(problem.replace(str(draft), str(config)) for problem in error.problems)) from None
    finally:
        draft.unlink(missing_ok=True)
    sizes = {"chargers": len(testbed.chargers), "sensors": len(testbed.sensors)}
    option = "" if config == DEFAULT_CONFIG else f" -c {config}"
    lines = [
        f"Wrote {config}, with {' and '.join(counted(count, key[:-1]) for key, count in sizes.items())}."
    ]
    lines += ["The chargers are suggestions that reach every sensor. Put your own in their place."] * bool(
        sensors
    )
    report(
        as_json,
        {"config": str(config), **sizes},
        [*lines, f"Edit it, then run: ctl check{option} && ctl plan --dry-run{option}"],
    )


def _layout(config: Path, table: Path, id_column: str | None) -> str:
    column = int(id_column) if id_column and id_column.isdecimal() else id_column
    entries = [
        entry for _, entry in read_entries(TableFile(file=str(table), id_column=column), Path(), Sensor)
    ]
    name = str(table) if table.is_absolute() else os.path.relpath(table, config.absolute().parent)
    lines = ["[sensor_table]", f"file = {json.dumps(name, ensure_ascii=False)}"]
    lines += [f"id_column = {json.dumps(column, ensure_ascii=False)}"] * (column is not None)
    placed = [[*entry["position_m"], 0.0][:3] for entry in entries if "position_m" in entry]
    spots = (
        [f"position_m = {spot}" for spot in charger_spots(np.array(placed))]
        if placed
        else ["# position_m = [0.0, 0.0]"]
    )
    lines += ["", "# Suggested chargers. To switch them, add [[boards]] and give each a board and a channel."]
    for number, spot in enumerate(spots, 1):
        lines += ["[[chargers]]", f'id = "spot{number}"', spot, ""]
    return "\n".join(lines)
