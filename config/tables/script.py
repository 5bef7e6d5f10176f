"""A script's file: a table with the columns `on` and `periods`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationInfo

from chargectl.config.errors import suggest
from chargectl.config.section import Section
from chargectl.config.table_settings import TableSettings, settings_for
from chargectl.config.tables.columns import Quantity, texts
from chargectl.config.tables.reader import Kind, Table

_QUANTITIES = [*texts("on"), Quantity("periods", "periods", is_implied=True)]
_KIND = Kind("a script", _QUANTITIES, ("on", "periods"), takes_remarks=True)


def chargers_in(cell: str, ids: Sequence[str]) -> tuple[str, ...]:
    """The ids in a cell that lists them with blanks between, in the testbed's order. Raises ValueError."""
    names = {cell} if cell in ids else set(shlex.split(cell))
    for name in sorted(names.difference(ids)):
        raise ValueError(
            f'there is no charger "{name}". {suggest(name, ids)} Put blanks between ids, and single quotes '
            "round one that has a blank. For none, leave the cell empty."
        )
    return tuple(charger for charger in ids if charger in names)


def _listed(cell: object, info: ValidationInfo) -> object:
    return chargers_in(cell, info.context["ids"]) if isinstance(cell, str) and info.context else cell


class ScriptRow(Section):
    on: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    periods: Annotated[int, Field(ge=1, le=10**9)]


def read_script(
    path: Path, charger_ids: Sequence[str], tables: Sequence[TableSettings] = ()
) -> list[ScriptRow]:
    table = Table(path, settings_for(path, tables), _KIND)
    for key in ("on", "periods"):
        table.require(key, example=key)
    table.skip_totals(charger_ids)
    return [row for _, row in table.checked(ScriptRow, ids=charger_ids)]
