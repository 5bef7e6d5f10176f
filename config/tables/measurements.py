"""Measurements that a testbed file names: efficiency curves, and tables of the energy that each set gives."""

import csv
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.table_settings import TableSettings, settings_for
from chargectl.config.tables.account import OnTable
from chargectl.config.tables.curves import CurveFile
from chargectl.config.tables.set_columns import RATE, SetFile
from chargectl.model import radio
from chargectl.model.arrays import Bools, Floats
from chargectl.model.harvest import LEAST_EFFICIENCY, Curve
from chargectl.model.numbers import SPEED_OF_LIGHT

_WILDEST_DBM = 200
# Percent against dBm at 915 MHz and 1.2 V, from the graph in Powercast's P2110B manual (2024).
P2110B_EFFICIENCY = {
    -14: 0, -13: 2, -12: 8, -11: 21, -10: 35, -9: 44, -8: 50, -7: 53, -6: 55, -5: 55,
    -4: 54, -3: 52, -2: 53, -1: 57, 0: 59, 2: 62, 4: 62, 6: 59, 8: 54, 10: 48,
}  # fmt: skip


def read_curve(
    name: str, tables: Sequence[TableSettings], wavelength_m: float, on_table: OnTable | None
) -> Curve:
    """The built-in curve `p2110b`, or a file's for that wavelength."""
    if name == "p2110b":
        built_in = np.array(list(P2110B_EFFICIENCY.items()), float)
        return Curve.from_efficiency(built_in[:, 0], built_in[:, 1] / 100)
    file = CurveFile(settings_for(Path(name), tables))
    points = file.points(SPEED_OF_LIGHT / wavelength_m / 1e6)
    levels, shares = np.array(list(points)), np.array(list(points.values()))
    if len(levels) < 2 or not LEAST_EFFICIENCY <= shares.max() <= 1 or np.abs(levels).max() > _WILDEST_DBM:
        raise InputError(
            f"{name}: a curve needs two or more levels of input power, and a best efficiency of 1% to 100%. "
            "Check the columns and their units."
        )
    if on_table:
        on_table(file.account())
    return Curve.from_efficiency(levels, np.maximum(shares, 0))


def read_set_table(
    settings: TableSettings,
    chargers: list[str],
    sensors: list[str],
    charging_s: float,
    on_table: OnTable | None,
) -> radio.Table:
    """A `set` column of charger ids, and for each sensor a column of what it stores in a period."""
    file = SetFile(settings, sensors)
    seconds = [charging_s if measure.quantity is RATE else 1.0 for measure in file.measures]
    file.sheet.leave_out_totals(file.sets, chargers)
    energies: dict[frozenset[str], list[float]] = {}
    for row in file.sheet.rows:
        try:
            members = frozenset(shlex.split(row.cells[file.sets]))
        except ValueError as error:
            raise InputError(f"{row.place}: {error} in the set. Mend its quotes.") from None
        for unknown in sorted(members.difference(chargers)):
            quotes = " An id with a blank needs single quotes." * any(" " in charger for charger in chargers)
            raise InputError(
                f'{row.place}: there is no charger "{unknown}". {suggest(unknown, chargers)}{quotes}'
            )
        if members in energies or not members:
            raise InputError(f"{row.place}: this set is empty or listed twice. Remove the line.")
        energies[members] = [measure.not_negative(row) for measure in file.measures]
    if on_table:
        on_table(file.sheet.account())
    sets = np.array([[charger in members for charger in chargers] for members in energies])
    return radio.Table(sets, np.array(list(energies.values())) * seconds / 1e3)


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
