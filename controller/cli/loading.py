"""The testbed file as commands need it: with their options laid over it, and every name checked."""

from dataclasses import dataclass, field
from pathlib import Path
from warnings import catch_warnings

from chargectl.config.errors import InputError
from chargectl.config.plugins import located
from chargectl.config.schema import Testbed
from chargectl.config.tables.account import OnTable, TableAccount
from chargectl.config.text import InputWarning
from chargectl.controller.cli.options import positive
from chargectl.controller.cli.output import warn, writing
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.library.load import check_planner, load_checked
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.last_run import as_measured, learned_so_far


def load_testbed(
    config: Path,
    planner: str | None = None,
    model: str | None = None,
    budget: float | None = None,
    wired: bool = False,
    on_table: OnTable | None = None,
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

    def load(self, config: Path, text: str | None = None) -> Testbed:
        """`text` is what the file is to hold. Warnings go to standard error too, as in every command."""
        with catch_warnings(record=True, action="always", category=InputWarning) as caught:
            try:
                return load_checked(config, {}, on_table=self.tables.append, text=text)
            finally:
                for warning in dict.fromkeys(str(each.message) for each in caught):
                    self.warn(warning)

    def write_if_valid(self, config: Path, text: str) -> Testbed:
        testbed = self.load(config, text)
        with writing(config) as file:
            file.write(text)
        return testbed

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)
        warn(warning)

    def lines(self) -> list[str]:
        return [line for table in self.tables for line in table.lines()]


def folder_of(config: Path, testbed: Testbed) -> Path:
    return Bench(config, testbed).record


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
