"""Users' measurements: stored energies, efficiency curves, and tables of energy per set."""

import csv
import shlex
from pathlib import Path
from typing import TextIO

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.layout import ID_COLUMNS
from chargectl.config.presets import P2110B_EFFICIENCY
from chargectl.config.schema import Testbed
from chargectl.config.tables import Row, Table, column_key, read_table
from chargectl.model import radio
from chargectl.model.arrays import Bools, Floats
from chargectl.model.harvest import LEAST_EFFICIENCY, Curve

_LEVELS = ("level_dbm", "input_dbm", "power_dbm", "input_power_dbm", "pin_dbm", "dbm")
_PERCENTS = ("efficiency_percent", "efficiency_pct")
_FREQUENCY_TOLERANCE = 0.05


def read_energies(path: Path, testbed: Testbed) -> Floats:
    """Each sensor's stored energy in joules; NaN for one that the file leaves out."""
    table = read_table(path, {*ID_COLUMNS, "energy_mj"})
    ids, values = table.require(*ID_COLUMNS, position=0), table.require("energy_mj", position=1)
    if table.header is None and table.width > 2:
        raise InputError(f"{table.rows[0].place}: has over two values. Add the header line: id,energy_mj")
    index = {sensor: number for number, sensor in enumerate(testbed.sensor_ids)}
    energy, problems = np.full(len(index), np.nan), list[str]()
    for row in table.rows:
        sensor = row.cells[ids]
        try:
            if sensor not in index:
                cure = suggest(sensor, index) if len(problems) < 20 else ""
                raise InputError(f'{row.place}: the testbed has no sensor "{sensor}". {cure}')
            if not np.isnan(energy[index[sensor]]):
                raise InputError(f'{row.place}: "{sensor}" is listed twice. Keep one line.')
            energy[index[sensor]] = _joules(table, row, values)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return energy


def _joules(table: Table, row: Row, column: int) -> float:
    value = table.number(row, column)
    if value < 0:
        raise InputError(f"{row.place}: the energy {value:g} mJ is negative. Write 0 for none.")
    return value / 1e3


def read_curve(name: str, frequency_mhz: float) -> Curve:
    """The built-in curve `p2110b`, or a file's. Of several frequencies, the nearest is taken."""
    if name == "p2110b":
        points = np.array(list(P2110B_EFFICIENCY.items()), float)
        return Curve.from_efficiency(points[:, 0], points[:, 1] / 100)
    table = read_table(Path(name), {*_LEVELS, *_PERCENTS, "efficiency", "frequency_mhz"})
    columns = table.require(*_LEVELS, position=0), table.require("efficiency", *_PERCENTS, position=1)
    if table.header is None and table.width > 2:
        raise InputError(f"{table.rows[0].place}: has over two values. Add a header: level_dbm,efficiency")
    rows = _nearest_frequency(table, frequency_mhz)
    levels, values = (np.array([table.number(row, column) for row in rows]) for column in columns)
    share = values / 100 if values.max() > 1 or table.find(*_PERCENTS) is not None else values
    distinct, inverse = np.unique(levels, return_inverse=True)
    mean = np.bincount(inverse, share) / np.bincount(inverse)
    if len(distinct) < 2 or not LEAST_EFFICIENCY <= mean.max() <= 1 or np.abs(levels).max() > 200:
        raise InputError(
            f"{name}: a curve needs two or more levels in dBm, and a best efficiency of 1% to 100%. "
            "Check the columns and their units."
        )
    return Curve.from_efficiency(distinct, np.maximum(mean, 0))


def _nearest_frequency(table: Table, wanted: float) -> list[Row]:
    column = table.find("frequency_mhz", "freq_mhz", "mhz")
    if column is None:
        return table.rows
    frequencies = [table.number(row, column) for row in table.rows]
    nearest = min(frequencies, key=lambda frequency: abs(frequency - wanted))
    if abs(nearest - wanted) > _FREQUENCY_TOLERANCE * wanted:
        raise InputError(
            f"{table.path}: has no curve near the testbed's {wanted:.0f} MHz (the nearest is {nearest:g}). "
            "Check [radio], or use a curve for this band."
        )
    return [row for row, frequency in zip(table.rows, frequencies, strict=True) if frequency == nearest]


def read_set_table(path: Path, testbed: Testbed) -> radio.Table:
    """A `set` column of charger ids, and for each sensor a column of mJ a period."""
    table = read_table(path, {"set", *map(column_key, testbed.sensor_ids)})
    names, columns = table.require("set"), [table.require(sensor) for sensor in testbed.sensor_ids]
    chargers = testbed.charger_ids
    energies: dict[frozenset[str], list[float]] = {}
    for row in table.rows:
        try:
            members = frozenset(shlex.split(row.cells[names]))
        except ValueError as error:
            raise InputError(f"{row.place}: {error} in the set. Mend its quotes.") from None
        for unknown in sorted(members.difference(chargers)):
            raise InputError(f'{row.place}: there is no charger "{unknown}". {suggest(unknown, chargers)}')
        if members in energies or not members:
            raise InputError(f"{row.place}: this set is empty or listed twice. Remove the line.")
        energies[members] = [_joules(table, row, column) for column in columns]
    sets = np.array([[charger in members for charger in chargers] for members in energies])
    return radio.Table(sets, np.array(list(energies.values())))


def write_set_table(file: TextIO, testbed: Testbed, sets: Bools, energies: Floats) -> None:
    def text(cell: str) -> str:
        """A leading blank stops a spreadsheet from seeing a formula, and the reader drops it."""
        return f" {cell}" if cell[0] in "=+-@" else cell

    writer, ids = csv.writer(file), np.array(testbed.charger_ids)
    writer.writerow(["set", *map(text, testbed.sensor_ids)])
    for on, row in zip(sets, energies, strict=True):
        writer.writerow([text(shlex.join(ids[on])), *(f"{joules * 1e3:.6g}" for joules in row)])
