"""Where a testbed's files and state are kept."""

import os
from pathlib import Path

SYSTEM_CONFIG = Path("/etc/chargectl")
SYSTEM_STATE = Path("/var/lib/chargectl")


def anchored(folder: Path, name: str) -> str:
    """A path from the testbed file, which counts from that file's folder. A URL stays as it is."""
    return name if "://" in name or not name else str(folder / os.path.expanduser(name))  # noqa: PTH111


def default_root(config: Path) -> Path:
    """The folder for state that can be found without reading the testbed file."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    if config.absolute().parent == SYSTEM_CONFIG:  # so that an operator's ctl finds the service
        return SYSTEM_STATE
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "chargectl"


def state_folder(config: Path, name: str, setting: str | None) -> Path:
    if setting:
        return Path(anchored(config.absolute().parent, setting))
    root = default_root(config)
    return root if os.environ.get("STATE_DIRECTORY") or root == SYSTEM_STATE else root / name
