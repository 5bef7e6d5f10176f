"""A record names files from the testbed's folder, so that a copy of the folder replays anywhere."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from chargectl.config.plugins import file_and_class

_KEYS = ("planner", "curve", "table", "file")


def made_relative(settings: Any, folder: Path) -> Any:
    def relative(key: str, name: str) -> str:
        return f"./{Path(name).relative_to(folder)}" if Path(name).is_relative_to(folder) else name

    return _with_paths(settings, relative)


def found_in(settings: Any, folder: Path) -> Any:
    """A planner is looked for only among the user's own files, since a record must never supply code."""

    def found(key: str, name: str) -> str:
        path = Path(name)
        if key == "planner" and file_and_class(name):
            is_inside = not path.is_absolute() and not any(part.startswith(".") for part in path.parts)
            return str(folder / (path if is_inside else path.name))
        return str(folder / path) if name.startswith("./") else name

    return _with_paths(settings, found)


def _with_paths(node: Any, change: Callable[[str, str], str], key: str = "") -> Any:
    if isinstance(node, dict):
        return {key: _with_paths(value, change, key) for key, value in node.items()}
    if isinstance(node, list):
        return [_with_paths(value, change) for value in node]
    return change(key, node) if key in _KEYS and isinstance(node, str) else node
