"""A testbed file's text with its chargers moved. Its comments and all its other keys stay as they are."""

import copy
from pathlib import Path
from typing import Any

import tomlkit

from chargectl.config.document import TomlDocument, plain_key
from chargectl.config.load import add_tables, anchor_paths
from chargectl.config.schema import Testbed, Transmitter


def placed_text(document: TomlDocument, placed: Testbed, folder: Path) -> str:
    """`folder` is where the text will be saved."""
    root: Any = tomlkit.parse(document.text)
    key, table_key = _spelling(root, "chargers"), _spelling(root, "charger_table")
    if table_key in root or not root.get(key):
        data: dict[str, Any] = {
            name: copy.deepcopy(document.data[name])
            for name in ("chargers", "charger_table", "sensor_table")
            if name in document.data
        }
        add_tables(data, document.path.parent, lambda account: None)
        for name in (table_key, key):
            root.pop(name, None)
        root[key] = tomlkit.aot()
        root[key].extend(data.get("chargers", []))
    entries = root[key]
    del entries[len(placed.chargers) :]
    last = {plain_key(name): value for name, value in entries[-1].unwrap().items()} if entries else {}
    for charger in placed.chargers[len(entries) :]:
        entries.append(
            {"id": charger.id} | {name: last[name] for name in Transmitter.model_fields if name in last}
        )
    for entry, charger in zip(entries, placed.chargers, strict=True):
        entry[_spelling(entry, "position_m")] = charger.position_m
        if charger.beam_deg:
            entry[_spelling(entry, "heading_deg")] = charger.heading_deg
        if charger.tilt_deg != placed.transmitter.tilt_deg or _spelling(entry, "tilt_deg") in entry:
            entry[_spelling(entry, "tilt_deg")] = charger.tilt_deg
    if folder.resolve() != document.path.parent.resolve():
        anchor_paths(root, document.path.absolute().parent)
    return tomlkit.dumps(root)


def _spelling(table: Any, key: str) -> str:
    return next((name for name in table if plain_key(name) == key), key)
