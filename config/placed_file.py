"""A testbed file's text with its chargers moved. Its comments and all its other keys stay as they are."""

import copy
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT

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
        add_tables(data, document.path.parent)
        for name in (table_key, key):
            root.pop(name, None)
        root[key] = tomlkit.aot()
        root[key].extend(data.get("chargers", []))
    entries = root[key]
    # Comments after the last charger head the next section, though tomlkit files them under that charger.
    trailing, body = list[Any](), entries[-1].value.body if isinstance(entries, AoT) and entries else []
    while body and body[-1][0] is None:
        trailing.insert(0, body.pop()[1])
    del entries[len(placed.chargers) :]
    last = {plain_key(name): value for name, value in entries[-1].unwrap().items()} if entries else {}
    for charger in placed.chargers[len(entries) :]:
        entries.append(
            {"id": charger.id} | {name: last[name] for name in Transmitter.model_fields if name in last}
        )
    for entry, charger in zip(entries, placed.chargers, strict=True):
        if entry.get(_spelling(entry, "position_m")) != charger.position_m:
            entry[_spelling(entry, "position_m")] = charger.position_m
        if charger.beam_deg:
            entry[_spelling(entry, "heading_deg")] = charger.heading_deg
        if charger.tilt_deg != placed.transmitter.tilt_deg or _spelling(entry, "tilt_deg") in entry:
            entry[_spelling(entry, "tilt_deg")] = charger.tilt_deg
    for item in trailing:
        entries[-1].add(item)
    if folder.resolve() != document.path.parent.resolve():
        anchor_paths(root, document.path.absolute().parent)
    has_crlf = bool(document.text) and b"\r\n" in document.path.read_bytes()
    return tomlkit.dumps(root).replace("\n", "\r\n" if has_crlf else "\n")


def _spelling(table: Any, key: str) -> str:
    return next((name for name in table if plain_key(name) == key), key)
