"""A table of sets: a column of charger ids, and for each sensor a column of what it stores in a period."""

import csv
import re
import shlex
from pathlib import Path
from typing import TextIO

import numpy as np

from chargectl.config import units
from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import OnTable
from chargectl.config.tables.columns import Meaning, Quantity, texts
from chargectl.config.tables.reader import Kind, Table, Values
from chargectl.config.tables.script import chargers_in
from chargectl.config.units import Unit, column_key
from chargectl.model import radio
from chargectl.model.arrays import Bools, Floats


def read_set_table(
    settings: TableSettings,
    chargers: list[str],
    sensors: list[str],
    charging_s: float,
    on_table: OnTable | None,
) -> radio.Table:
    # A power is what goes into the store while the chargers are on.
    rates = {
        key: Unit(unit.name, unit.size * charging_s, decibels=unit.decibels)
        for key, unit in units.POWER.items()
    }
    family = units.ENERGY | rates
    exact = {name: Quantity(f"sensor {name}", name, family, "mj", is_implied=True) for name in sensors}
    loose = {column_key(name): quantity for name, quantity in exact.items()}

    def of_a_sensor(title: str) -> Meaning | None:
        if quantity := exact.get(title) or loose.get(column_key(title)):
            return Meaning(quantity)
        found = re.fullmatch(r"(.+?)(?:_in)?_([^_]+)", column_key(title))
        return (
            Meaning(loose[found[1]], family[found[2]])
            if found and found[1] in loose and found[2] in family
            else None
        )

    def entry(values: Values) -> tuple[tuple[str, ...], list[float]]:
        stored_mj = [values.get(quantity.key, -1) for quantity in exact.values()]
        if "set" not in values or min(stored_mj) < 0:
            raise ValueError("its set is empty, or a value is missing or negative. Write 0 for none.")
        return chargers_in(values["set"], chargers), stored_mj

    kind = Kind("sets", texts("set"), ("set", *sensors), takes_remarks=True, other=of_a_sensor)
    table, energies = Table(Path(settings.file), settings, kind), {}
    table.require("set", example="set")
    for name, quantity in exact.items():
        table.require(quantity.key, example=name)
    table.skip_totals(chargers)
    for place, (members, stored_mj) in table.values(entry):
        if members in energies:
            raise InputError(f"{place}: this set is listed twice. Remove the line.")
        energies[members] = stored_mj
    if on_table:
        on_table(table.account)
    sets = np.array([np.isin(chargers, members) for members in energies])
    return radio.Table(sets, np.array(list(energies.values())) / 1e3)


def write_set_table(
    file: TextIO, chargers: list[str], sensors: list[str], sets: Bools, energies: Floats
) -> None:
    def text(cell: str) -> str:
        """A leading blank stops a spreadsheet from seeing a formula, and the reader drops it."""
        return f" {cell}" if cell[0] in "=+-@" else cell

    writer, ids = csv.writer(file), np.array(chargers)
    writer.writerow(["set", *map(text, sensors)])
    for on, row in zip(sets, energies, strict=True):
        writer.writerow([text(shlex.join(ids[on])), *(f"{joules * 1e3:.6g}" for joules in row)])
