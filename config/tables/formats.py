"""The one reader of users' tables: it tells the format, and reads JSON itself."""

import json
import re
from pathlib import Path
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import Skipped, TextRow, TextTable, check_size
from chargectl.config.tables.delimited import IsKnownTitle, read_delimited
from chargectl.config.text import looks_like_yaml, read_text

_DEEPEST = 3  # levels of JSON objects whose keys become columns


def read_table(path: Path, known: IsKnownTitle, encoding: str | None = None) -> TextTable:
    """Read a table that has at least one row. A line with titles that are `known` is the header."""
    text = read_text(path, encoding)
    if path.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[\[{\]])(?!\w+\]\])", text):
        table = _from_json(path, text)
    elif other := _other_format(path, text):
        raise InputError(f"{path}: looks like {other}, which is not read as a table. Save it as CSV or JSON.")
    else:
        table = read_delimited(path, text, known)
    if not table.rows:
        raise InputError(f"{path}: has no rows of data. Add a line for each entry.")
    return table


def parse_json(path: Path, text: str, *, as_text: bool = False) -> object:
    """With `as_text`, numbers stay as they were typed."""
    hook = str if as_text else None
    try:
        return json.loads(text, parse_int=hook, parse_float=hook, parse_constant=hook)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not valid JSON ({error.msg}). Mend that line.") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: its JSON is nested too deeply, or has a huge number. Simplify it."
        ) from None


def _other_format(path: Path, text: str) -> str | None:
    if looks_like_yaml(path, text):
        return "YAML"
    if path.suffix.lower() == ".toml" or re.search(r"(?m)^\[\[\w+\]\]", text):
        return "TOML"
    return "XML or HTML" if re.match(r"\s*<[?!\w][^>]*>\s*<", text) else None


def _from_json(path: Path, text: str) -> TextTable:
    entries, beside = _entries(parse_json(path, text, as_text=True))
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f'{path}: should be a list of objects, such as [{{"id": "s1", "x": 1, "y": 2}}].')
    units = {key: beside.pop(key) for key in list(beside) if key.lower() in ("unit", "units")}
    flat = [_flattened(units | entry) for entry in entries]
    header = list(dict.fromkeys(key for entry in flat for key in entry))
    check_size(path, len(flat), len(header))
    rows = [
        TextRow(f"{path}: entry {number}", [entry.get(key, "") for key in header])
        for number, entry in enumerate(flat, 1)
    ]
    skipped = [Skipped(str(path), "a key beside the list", key) for key in beside]
    return TextTable(path, header, rows, ",", skipped)


def _entries(document: object) -> tuple[object, dict[str, Any]]:
    """The entries, which may be wrapped in an object or keyed by id, and whatever stands beside them."""
    if isinstance(document, dict):
        lists = [key for key, value in document.items() if isinstance(value, list)]
        if len(lists) == 1:
            return document.pop(lists[0]), document
        if all(isinstance(value, dict) for value in document.values()):
            return [{"id": key, **value} for key, value in document.items()], {}
    return document, {}


def _flattened(entry: dict[str, Any], prefix: str = "", depth: int = 1) -> dict[str, str]:
    """`{"position": {"x": 1}}` has the column `position.x`."""
    cells: dict[str, str] = {}
    for key, value in entry.items():
        if prefix + key == "position_m" and isinstance(value, list) and len(value) <= 3:
            cells |= _flattened(dict(zip("xyz", value, strict=False)))
        elif isinstance(value, dict) and depth < _DEEPEST:
            cells |= _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            cells[prefix + key] = "" if value is None else str(value).strip()
    return cells
