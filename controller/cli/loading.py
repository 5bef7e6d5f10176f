"""The testbed file as commands need it: with their options laid over it, and every name checked."""

import math
from collections.abc import Iterator
from pathlib import Path

from chargectl.config.checks import cautions, wiring_flaws
from chargectl.config.document import read_document
from chargectl.config.errors import Flaw, InputError
from chargectl.config.folders import state_folder
from chargectl.config.load import load_document
from chargectl.config.schema import Testbed
from chargectl.controller.cli.options import positive
from chargectl.controller.planners.registry import PLANNERS
from chargectl.drivers.relays.registry import board_flaws


def load_testbed(
    config: Path,
    planner: str | None = None,
    model: str | None = None,
    budget: float | None = None,
    wired: bool = False,
) -> Testbed:
    """With `wired`, every charger must have a relay."""
    if planner is not None:
        try:
            PLANNERS.load(planner.lower())
        except InputError as error:
            raise InputError(f"--planner: {error}") from None
    if budget is not None:
        positive(budget, "--budget")
    document = read_document(config)
    for section, key, value in (
        ("control", "planner", planner),
        ("radio", "model", model),
        ("control", "plan_budget_s", budget),
    ):
        if value is not None and isinstance(document.data.setdefault(section, {}), dict):
            document.data[section][key] = value
    return load_document(document, [_name_flaws, *[wiring_flaws] * wired])


def folder_of(config: Path, testbed: Testbed) -> Path:
    return state_folder(config, testbed.name, testbed.store.dir)


def _name_flaws(testbed: Testbed) -> Iterator[Flaw]:
    try:
        PLANNERS.load(testbed.control.planner)
    except InputError as error:
        yield Flaw(("control", "planner"), str(error))
    yield from board_flaws(testbed.boards)
    if testbed.store.redis_url:
        from chargectl.controller.storage.shared import url_flaws

        yield from url_flaws(testbed.store.redis_url)


def all_cautions(testbed: Testbed) -> Iterator[str]:
    """Those of the file itself, and those that depend on how fast its boards are."""
    from chargectl.drivers.relays.bus import off_time_s

    yield from cautions(testbed)
    off_s, store = off_time_s(testbed.wirings()), testbed.store
    slow = f"the boards may need {off_s:.2g} s to switch everything off"
    if 0 < testbed.control.quiet_s < off_s:
        yield f"{slow}, which is more than quiet_s. Lengthen it, or it will not be quiet."
    if (testbed.limits.max_on_s or math.inf) < 2 * off_s:
        yield f"{slow}, and offs are sent that early, so little or nothing is left of max_on_s."
    if store.redis_url and (1 - store.USABLE) * store.lease_s < off_s:
        yield f"{slow}, which could outlast the lease in Redis. Lengthen [store] lease_s."
