"""The part of a new testbed file that comes from a table of sensors: the table, and chargers to suit it."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.layout import read_layout
from chargectl.sim.layouts import charger_spots


@dataclass(frozen=True)
class StarterFile:
    toml: str
    shortcoming: str | None  # why its chargers may not reach every sensor

    @classmethod
    def of(cls, table: TableSettings, folder: Path) -> Self:
        """The table's path counts from here, and the testbed file will be in `folder`."""
        with warnings.catch_warnings(action="ignore"):  # they come again when the new file is loaded
            layout = read_layout(table, Path(), "sensors", most=MAX_SENSORS)
        stays = Path(table.file).is_absolute() or table.file.startswith("~")
        settings = table.model_dump(exclude_defaults=True)
        settings["file"] = table.file if stays else os.path.relpath(table.file, folder)
        if layout.origin_deg:
            settings["origin_deg"] = layout.origin_deg
        lines = ["[sensor_table]", *(f"{key} = {_toml(value)}" for key, value in settings.items()), ""]

        placed = [
            [*entry["position_m"], 0.0, 0.0][:3] for _, entry in layout.entries if "position_m" in entry
        ]
        spots = charger_spots(np.array(placed)) if placed else []
        lines.append(
            "# Suggested chargers. To switch them, add [[boards]] and give each a board and a channel."
        )
        positions = [f"position_m = {spot}" for spot in spots] or ["# position_m = [0.0, 0.0]"]
        for number, position in enumerate(positions, 1):
            lines += ["[[chargers]]", f'id = "spot{number}"', position, ""]

        shortcoming = None
        if not placed:
            shortcoming = (
                f"{table.file}: no position was read, so the one charger is only a placeholder. It has the "
                f"columns {', '.join(use.column for use in layout.account.columns[:16])}. If some are "
                'coordinates, say so, as in: --read-as "Across=x (cm)"'
            )
        elif len(placed) < len(layout.entries):
            shortcoming = "the suggested chargers take no account of the sensors that have no position."
        elif len(spots) == MAX_CHARGERS:
            shortcoming = (
                f"the limit of {MAX_CHARGERS} chargers may be too few for these sensors. Check the unit."
            )
        return cls("\n".join(lines), shortcoming)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
