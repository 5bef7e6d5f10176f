"""A new testbed file from an example and a table of sensors, with chargers roughly placed for them."""

import os
import warnings
from pathlib import Path
from typing import Any

import tomlkit

from chargectl.config.document import TomlDocument
from chargectl.config.errors import InputError
from chargectl.config.load import load_document
from chargectl.config.placed_file import placed_text
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS, Testbed
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import TableAccount
from chargectl.config.tables.layout import read_layout
from chargectl.config.tables.proposals import Unexplained
from chargectl.controller.experiments.placement.place import Placer
from chargectl.controller.experiments.placement.poses import Site


def starter_file(
    example: str, table: TableSettings, config: Path, outline_m: list[list[float]] | None
) -> tuple[str, list[str]]:
    """The file's text, and what to warn of.

    The example's layout goes, and the rest stays. What was guessed of the table is written down.
    """
    root: Any = tomlkit.parse(example.partition("\n")[2])  # the first line describes its layout
    for key in ("chargers", "sensors", "room"):
        root.pop(key, None)
    root.get("limits", {}).pop("exposure", None)
    if outline_m:
        root["room"] = {"outline_m": outline_m}
    (settings, guessed), accounts = _explained(table), list[TableAccount]()
    with warnings.catch_warnings(action="ignore"):  # they come again when the new file is loaded
        document = TomlDocument(Path(config.name), "", root.unwrap() | {"sensor_table": settings})
        testbed = load_document(document, on_table=accounts.append, to_be_placed=True)
    if not (Path(table.file).is_absolute() or table.file.startswith("~")):
        settings["file"] = os.path.relpath(table.file, config.absolute().parent)
    root["sensor_table"] = tomlkit.table()
    for key, value in settings.items():
        root["sensor_table"][key] = tomlkit.inline_table() if isinstance(value, dict) else value
        if isinstance(value, dict):
            root["sensor_table"][key].update(value)

    placed = [sensor for sensor in testbed.sensors if sensor.position_m]
    stand_in = testbed.sensors[0].model_copy(update={"position_m": [1.0, 1.0]})
    rough = Placer(testbed.model_copy(update={"sensors": placed or [stand_in]}), Site()).roughly()
    chargers: Any = tomlkit.parse(placed_text(TomlDocument(config, "", {}), rough, config.parent))
    _wire(chargers["chargers"], root["boards"], testbed.boards[0].channels)
    warned = [*guessed, *filter(None, [_shortcoming(testbed, rough, accounts[0])])]
    return f"{tomlkit.dumps(root)}\n{tomlkit.dumps(chargers)}", warned


def _explained(table: TableSettings) -> tuple[dict[str, Any], list[str]]:
    """The table's settings with any that its reader proposes, and a request to check those."""
    settings = table.model_dump(exclude_defaults=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            read_layout(table, Path(), "sensors", most=MAX_SENSORS)
    except Unexplained as error:
        if not error.is_safe:
            raise InputError(
                *error.problems, "For ctl init, give that as --columns, --read-as or --ignore."
            ) from None
        return settings | error.settings, [
            f"{error.problem} Check the guess that is written in [sensor_table]."
        ]
    return settings, []


def _wire(chargers: Any, boards: Any, channels: int) -> None:
    """Give each charger the next channel, and add boards like the example's when that one is full."""
    for number, charger in enumerate(chargers):
        place, coil = divmod(number, channels)
        if place == len(boards):
            like = boards[0].unwrap()
            boards.append(like | {key: f"{like[key]}-{place + 1}" for key in ("id", "port") if key in like})
        charger.update(board=boards[place]["id"], channel=coil + 1)


def _shortcoming(whole: Testbed, rough: Testbed, account: TableAccount) -> str | None:
    if not any(sensor.position_m for sensor in whole.sensors):
        return (
            f"{account.path}: no position was read, so the charger is only a placeholder. It has the "
            f"columns {', '.join(use.column for use in account.columns[:16])}. If some are "
            'coordinates, say so, as in: --read-as "Across=x (cm)"'
        )
    if len(rough.sensors) < len(whole.sensors):
        return "the chargers are placed with no regard to the sensors that have no position."
    if len(rough.chargers) == MAX_CHARGERS:
        return f"the limit of {MAX_CHARGERS} chargers may be too few for these sensors. Check the unit."
    return None
