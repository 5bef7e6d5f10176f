"""The testbed file as commands need it: with their options laid over it, and every name checked."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from warnings import catch_warnings

from chargectl.config.checks import cautions
from chargectl.config.errors import InputError
from chargectl.config.folders import state_folder
from chargectl.config.plugins import located
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import OnTable, TableAccount
from chargectl.config.text import InputWarning
from chargectl.controller.cli.options import positive
from chargectl.controller.cli.output import warn
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.library.load import check_planner, load_checked
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.last_run import as_measured, learned_so_far
from chargectl.controller.storage.lease_proofs import is_proved
from chargectl.model.numbers import figure


def load_testbed(
    config: Path,
    planner: str | None = None,
    model: str | None = None,
    budget: float | None = None,
    wired: bool = False,
    on_table: OnTable = TableAccount.warn,
    goal: str | None = None,
) -> Testbed:
    """With `wired`, every charger must have a relay."""
    if planner is not None:
        planner = located(planner, Path.cwd())
        try:
            check_planner(planner, wired=wired)
        except InputError as error:
            raise InputError(f"--planner: {error}") from None
    if budget is not None:
        positive(budget, "--budget")
    options: dict[str, dict[str, object]] = {
        "control": {"planner": planner, "plan_budget_s": budget, "goal": goal},
        "radio": {"model": model},
    }
    changes = {
        section: {key: value for key, value in keys.items() if value is not None}
        for section, keys in options.items()
    }
    return load_checked(config, changes, wired=wired, on_table=on_table)


@dataclass
class LoadNotes:
    """How the tables were read, and what loading warned of, for the commands that list both."""

    tables: list[TableAccount] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def load(self, config: Path, shown_as: Path | None = None) -> Testbed:
        """Warnings go to standard error too, as they do in every command."""
        with catch_warnings(record=True, action="always", category=InputWarning) as caught:
            try:
                return load_testbed(config, on_table=self.add)
            finally:
                told = (str(each.message).replace(str(config), str(shown_as or config)) for each in caught)
                for warning in dict.fromkeys(told):
                    self.warn(warning)

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)
        warn(warning)

    def lines(self) -> list[str]:
        return [line for table in self.tables for line in table.lines()]

    def add(self, table: TableAccount) -> None:
        self.tables.append(table)
        for warning in (*table.ignored, *table.doubts):
            self.warn(warning)


def folder_of(config: Path, testbed: Testbed) -> Path:
    return state_folder(config, testbed.name, testbed.store.dir)


def all_cautions(config: Path, testbed: Testbed) -> Iterator[str]:
    """Those of the file itself, of what earlier runs knew of its boards, and of how fast those are."""
    from chargectl.controller.shutoff.polarity import polarity_cautions
    from chargectl.controller.shutoff.state_locator import StateLocator
    from chargectl.drivers.relays.bus import off_time_s

    yield from cautions(testbed)
    yield from polarity_cautions(StateLocator.at(config, folder_of(config, testbed)).note, testbed.wirings())
    for board in testbed.boards:
        if board.broker and not board.lease_s:
            yield f'board "{board.id}" has no lease_s, so it stays on if the broker or its Wi-Fi fails.'
        elif board.lease_s and not is_proved(folder_of(config, testbed), board):
            yield (
                f'nothing has shown yet that board "{board.id}" ends a lease by itself, and some devices '
                f"ignore their timer. Prove it with: ctl selftest {board.id}"
            )
    off_s, store = off_time_s(testbed.wirings(), everything=True), testbed.store
    slow = f"the boards may need {figure(off_s, 2)} s to switch everything off"
    if 0 < testbed.control.quiet_s < off_s:
        yield f"{slow}, which is more than quiet_s. Lengthen it, or it will not be quiet."
    if (testbed.limits.max_on_s or math.inf) < 2 * (early_s := off_time_s(testbed.wirings())):
        yield (
            f"the boards may need {figure(early_s, 2)} s to switch chargers off, "
            "and offs are sent that early, so little or nothing is left of max_on_s."
        )
    if store.redis_url and (1 - store.USABLE) * store.lease_s < off_s:
        yield f"{slow}, which could outlast the lease in Redis. Lengthen [store] lease_s."


def with_last_run(config: Path, testbed: Testbed) -> tuple[Testbed, Knowledge | None]:
    """The testbed with each sensor's measured consumption, and the learned model if there is one.

    A model other than `learned` asks for the file as it stands.
    """
    if testbed.radio.model != "learned":
        return testbed, None
    folder, learning = folder_of(config, testbed), None
    try:
        testbed = as_measured(testbed, folder)
        learning = learned_so_far(testbed, folder)
    except (InputError, DamagedBlob) as error:
        warn(f"what was learned is left out: {error}")
    return testbed, learning.knowledge if learning else None
