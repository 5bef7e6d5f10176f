"""The warnings about a testbed's tables, for commands that do not load it. It must not import numpy."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from chargectl.config.document import read_document
from chargectl.config.folders import anchored
from chargectl.config.text import read_text

_LARGEST_BYTES = 1 << 20  # This holds over 10,000 sensors, and is read in well under a second.


def table_warnings(config: Path) -> list[str]:
    """Never raises: the command has done its work, and `ctl check` is there to tell of errors."""
    found: list[str] = []
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        # Searching for the keys that could name a table is quicker than parsing the file again.
        if config.is_file() and re.search("table|curve", read_text(config).lower()):
            found.extend(_warnings(read_document(config).data, config.parent))
    return found


def _warnings(data: dict[str, Any], folder: Path) -> Iterator[str]:
    radio, sensors = data.get("radio", {}), list(data.get("sensors", []))
    sets = radio.get("table") if str(radio.get("model")).lower() == "table" else None
    if not (data.keys() & {"charger_table", "sensor_table"} or sets or _curves(data, sensors)):
        return
    from chargectl.config.table_settings import TableSettings, settings_for
    from chargectl.config.tables.curves import CurveFile
    from chargectl.config.tables.layout import ROLES, read_layout
    from chargectl.config.tables.set_columns import SetFile

    def is_quick(name: str) -> bool:
        path = Path(anchored(folder, name))
        return path.is_file() and path.stat().st_size <= _LARGEST_BYTES

    for role in ROLES:
        if (table := data.get(f"{role[:-1]}_table")) and is_quick(table["file"]):
            layout = read_layout(TableSettings.model_validate(table), folder, role)
            sensors += [entry for _, entry in layout.entries if role == "sensors"]
            yield from layout.account.warnings
    tables = [
        TableSettings.model_validate(t | {"file": anchored(folder, t["file"])})
        for t in data.get("tables", [])
    ]
    for name in filter(is_quick, _curves(data, sensors)):
        yield from CurveFile(settings_for(Path(anchored(folder, name)), tables)).account().warnings
    if sets and is_quick(sets):
        settings = settings_for(Path(anchored(folder, sets)), tables)
        yield from SetFile(settings, [str(sensor["id"]) for sensor in sensors]).sheet.account().warnings


def _curves(data: dict[str, Any], sensors: list[dict[str, Any]]) -> list[str]:
    names = (entry.get("curve") for entry in (data.get("harvester", {}), *sensors))
    return [name for name in dict.fromkeys(names) if name and name != "p2110b"]
