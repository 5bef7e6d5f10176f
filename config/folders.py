"""Where a testbed's files and state are kept."""

import os
from pathlib import Path

SYSTEM_CONFIG = Path("/etc/chargectl")
SYSTEM_STATE = Path("/var/lib/chargectl")
BESIDE = ".chargectl"


def anchored(folder: Path, name: str) -> str:
    """A path from the testbed file, which counts from that file's folder. A URL stays as it is."""
    return name if "://" in name or not name else str(folder / os.path.expanduser(name))  # noqa: PTH111


def service_folder(config: Path) -> Path | None:
    """The folder of the systemd service, if this is the service or the file is its own."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    return SYSTEM_STATE if config.absolute().parent == SYSTEM_CONFIG else None


def user_folder(config: Path) -> Path:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return service_folder(config) or Path(home, "chargectl")


def safety_folder(config: Path) -> Path:
    """Where the inhibits, the wiring and the restraints are. No edit of the file and no $HOME moves it."""
    return service_folder(config) or config.absolute().parent / BESIDE


def spare_folder(config: Path) -> Path:
    return Path(f"{user_folder(config)}-stops")


def inhibit_folders(config: Path) -> list[Path]:
    """The safety folder's own list, and then its copies.

    Those serve a file that is named through a link, a copy of it elsewhere, and a deleted safety folder.
    """
    homes = (path.parent for path in (config.absolute(), config.resolve()))
    beside = [home / BESIDE for home in homes if home != SYSTEM_CONFIG]
    folders = (safety_folder(config), *beside, spare_folder(config))
    return list(dict.fromkeys(Path(os.path.realpath(folder), "inhibits") for folder in folders))


def rehearsal_folder(config: Path) -> Path:
    """Where runs on the emulators are recorded, apart from the real bench."""
    return config.absolute().parent / ".chargectl" / f"{config.name}.rehearsal"
