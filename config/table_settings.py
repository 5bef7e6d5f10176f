"""What the testbed file can say about how a table is read. docs/tables.md explains each key."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from chargectl.config.section import Name, Section


def _check_origin(origin: list[float]) -> list[float]:
    if len(origin) != 2 or abs(origin[0]) > 90 or abs(origin[1]) > 360:
        raise ValueError("should be a latitude and a longitude in degrees, such as [52.2385, 6.8593]")
    return origin


class TableSettings(Section):
    file: str
    id_column: str | int | None = None
    columns: list[str] | None = None
    encoding: str | None = None
    sheet: str | None = None
    read_as: dict[str, str] = Field(default_factory=dict)
    ignore: list[Name] = Field(default_factory=list)
    select: dict[str, str | float] = Field(default_factory=dict)
    origin_deg: Annotated[list[float], AfterValidator(_check_origin)] | None = None


def settings_for(path: Path, tables: Iterable[TableSettings]) -> TableSettings:
    """The `[[tables]]` entry for this file, or else the defaults."""
    wanted = os.path.realpath(path) if "\0" not in str(path) else None
    for settings in tables:
        if "\0" not in settings.file and os.path.realpath(settings.file) == wanted:
            return settings
    return TableSettings(file=str(path))
