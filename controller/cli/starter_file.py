"""A new testbed file from an example and a table of sensors, with chargers roughly placed for them."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import tomlkit

from chargectl.config.document import TomlDocument
from chargectl.config.load import anchor_paths, load_document
from chargectl.config.placed_file import placed_text
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.layout import read_layout
from chargectl.controller.experiments.placement.place import Placer
from chargectl.controller.experiments.placement.poses import Site


@dataclass(frozen=True)
class StarterFile:
    toml: str
    shortcoming: str | None  # why its chargers may not reach every sensor

    @classmethod
    def of(
        cls, example: str, table: TableSettings, config: Path, outline_m: list[list[float]] | None
    ) -> Self:
        """The table's path counts from here. Of the example, the settings stay and the layout goes."""
        with warnings.catch_warnings(action="ignore"):  # they come again when the new file is loaded
            layout = read_layout(table, Path(), "sensors", most=MAX_SENSORS)
        stays = Path(table.file).is_absolute() or table.file.startswith("~")
        settings = table.model_dump(exclude_defaults=True)
        settings["file"] = table.file if stays else os.path.relpath(table.file, config.absolute().parent)
        if layout.origin_deg:
            settings["origin_deg"] = layout.origin_deg
        root: Any = tomlkit.parse(example.partition("\n")[2])  # its first line describes its layout
        for key in ("chargers", "sensors", "boards", "room"):
            root.pop(key, None)
        root.get("limits", {}).pop("exposure", None)
        if outline_m:
            root["room"] = {"outline_m": outline_m}
        placed = [entry for _, entry in layout.entries if "position_m" in entry]
        data = root.unwrap() | {"sensors": placed or [{"id": "s1", "position_m": [1, 0]}]}
        anchor_paths(data, config.absolute().parent)
        with warnings.catch_warnings(action="ignore"):
            testbed = Placer(
                load_document(TomlDocument(config, "", data), to_be_placed=True), Site()
            ).roughly()
        root["sensor_table"] = settings
        text = (
            f"{tomlkit.dumps(root)}\n# To switch the chargers, add [[boards]], and give each a board and a "
            "channel.\n"
        )
        text += placed_text(TomlDocument(config, "", {}), testbed, config.parent)

        shortcoming = None
        if not placed:
            shortcoming = (
                f"{table.file}: no position was read, so the one charger is only a placeholder. It has the "
                f"columns {', '.join(use.column for use in layout.account.columns[:16])}. If some are "
                'coordinates, say so, as in: --read-as "Across=x (cm)"'
            )
        elif len(placed) < len(layout.entries):
            shortcoming = "the suggested chargers take no account of the sensors that have no position."
        elif len(testbed.chargers) == MAX_CHARGERS:
            shortcoming = (
                f"the limit of {MAX_CHARGERS} chargers may be too few for these sensors. Check the unit."
            )
        return cls(text, shortcoming)
