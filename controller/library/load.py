"""A testbed file with changes laid over it, and every name in it checked."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from chargectl.config.document import parse_document, read_document
from chargectl.config.errors import Flaw, InputError
from chargectl.config.load import load_document
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import OnTable
from chargectl.config.wiring_checks import wiring_flaws
from chargectl.controller.planners.registry import PLANNERS
from chargectl.drivers.relays.registry import board_flaws

Changes = Mapping[str, Any]


def load(path: str | os.PathLike[str] = "testbed.toml", changes: Changes | None = None) -> Testbed:
    """Read and check a testbed file. InputError lists everything that is wrong with it.

    `changes` are laid over the file, as in `{"control": {"period_s": 5}, "limits": {"max_on": 2}}`.
    A list, such as `chargers`, is replaced whole.
    """
    return load_checked(Path(path), changes or {})


def load_checked(
    path: Path,
    changes: Changes,
    *,
    wired: bool = False,
    on_table: OnTable | None = None,
    text: str | None = None,
) -> Testbed:
    """With `wired`, this process is to switch, so every charger must have a relay."""
    document = read_document(path) if text is None else parse_document(path, text.replace("\r\n", "\n"))
    for section, change in changes.items():
        if not isinstance(change, Mapping):
            document.data[section] = change
        elif change and isinstance(document.data.setdefault(section, {}), dict):
            document.data[section].update({key: _plain(value) for key, value in change.items()})
    return load_document(document, [partial(_name_flaws, wired=wired), *[wiring_flaws] * wired], on_table)


def check_planner(name: str, *, wired: bool) -> None:
    """A process that switches never runs a plug-in planner's code, which could hold up an off."""
    (PLANNERS.check_name if wired else PLANNERS.load)(name)


def _plain(value: Any) -> Any:
    """A loop over np.arange gives numpy's numbers, which the strict schema would refuse."""
    return value.tolist() if hasattr(value, "tolist") else value


def _name_flaws(testbed: Testbed, wired: bool) -> Iterator[Flaw]:
    try:
        check_planner(testbed.control.planner, wired=wired)
    except InputError as error:
        yield Flaw(("control", "planner"), str(error))
    yield from board_flaws(testbed.boards)
    if testbed.store.redis_url:
        from chargectl.controller.storage.redis_state import url_flaws

        yield from url_flaws(testbed.store.redis_url)
