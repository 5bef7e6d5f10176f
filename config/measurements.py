"""Users' measurements: stored energies, efficiency curves, and tables of energy per set."""

import csv
import shlex
from pathlib import Path
from typing import TextIO

import numpy as np

from chargectl.config.cells import Row
from chargectl.config.curves import CurveFile
from chargectl.config.errors import InputError, suggest
from chargectl.config.ids import claim_ids, is_id_title
from chargectl.config.measures import Measure
from chargectl.config.presets import P2110B_EFFICIENCY
from chargectl.config.quantities import ENERGIES, ENERGY, VOLTS
from chargectl.config.reading import OnTable, Reading
from chargectl.config.schema import Sensor, Testbed
from chargectl.config.set_columns import RATE, SetFile
from chargectl.config.sheet import Kind, Sheet, titled
from chargectl.config.table_file import section_of, settings_for
from chargectl.model import radio
from chargectl.model.arrays import Bools, Floats
from chargectl.model.geometry import SPEED_OF_LIGHT
from chargectl.model.harvest import LEAST_EFFICIENCY, Curve

_MOST_SUGGESTIONS = 20  # each searches every id
_WILDEST_DBM = 200


def read_energies(path: Path, testbed: Testbed, on_table: OnTable = Reading.warn) -> Floats:
    """Each sensor's stored energy in joules; NaN for one that the file leaves out."""
    settings, section = settings_for(path, testbed.tables), section_of(path)
    sheet = Sheet(path, settings, Kind("energies", section, ENERGIES, is_id_title, titled("id", "energy_mj")))
    if (ids := claim_ids(sheet, settings.id_column)) is None:
        raise sheet.missing('"id"', "id")
    if not (values := next(filter(None, map(sheet.find, ENERGIES)), None)):
        raise sheet.missing("of energy with its unit", "energy_mj")
    index = {sensor: number for number, sensor in enumerate(testbed.sensor_ids)}
    sheet.leave_out_totals(ids, index)
    energy, problems = np.full(len(index), np.nan), list[str]()
    for row in sheet.rows:
        sensor = row.cells[ids]
        try:
            if sensor not in index:
                cure = suggest(sensor, index) if len(problems) < _MOST_SUGGESTIONS else ""
                raise InputError(f'{row.place}: the testbed has no sensor "{sensor}". {cure}')
            if not np.isnan(energy[index[sensor]]):
                raise InputError(f'{row.place}: "{sensor}" is listed twice. Keep one line.')
            energy[index[sensor]] = _stored_j(values, row, testbed.sensors[index[sensor]])
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    on_table(sheet.reading())
    return energy


def _stored_j(measure: Measure, row: Row, sensor: Sensor) -> float:
    value = _not_negative(measure, row)
    if measure.quantity is ENERGY:
        return value / 1e3
    if measure.quantity is not VOLTS:
        return value * sensor.capacity_j
    if not sensor.capacitance_f:
        raise InputError(
            f'{row.place}: a voltage needs the capacitance_f of "{sensor.id}". Add it to the testbed.'
        )
    return sensor.energy_at(value)


def _not_negative(measure: Measure, row: Row) -> float:
    if (value := measure.value(row)) < 0:
        raise InputError(f"{measure.table.where(row, measure.column)} is negative. Write 0 for none.")
    return value


def read_curve(name: str, testbed: Testbed, on_table: OnTable | None = None) -> Curve:
    """The built-in curve `p2110b`, or a file's for the testbed's frequency."""
    if name == "p2110b":
        built_in = np.array(list(P2110B_EFFICIENCY.items()), float)
        return Curve.from_efficiency(built_in[:, 0], built_in[:, 1] / 100)
    file = CurveFile(settings_for(Path(name), testbed.tables))
    points = file.points(SPEED_OF_LIGHT / testbed.radio.wavelength / 1e6)
    levels, shares = np.array(list(points)), np.array(list(points.values()))
    if len(levels) < 2 or not LEAST_EFFICIENCY <= shares.max() <= 1 or np.abs(levels).max() > _WILDEST_DBM:
        raise InputError(
            f"{name}: a curve needs two or more levels of input power, and a best efficiency of 1% to 100%. "
            "Check the columns and their units."
        )
    if on_table:
        on_table(file.reading())
    return Curve.from_efficiency(levels, np.maximum(shares, 0))


def read_set_table(path: Path, testbed: Testbed, on_table: OnTable | None = None) -> radio.Table:
    """A `set` column of charger ids, and for each sensor a column of what it stores in a period."""
    file, chargers = SetFile(settings_for(path, testbed.tables), testbed.sensor_ids), testbed.charger_ids
    seconds = [testbed.control.charging_s if measure.quantity is RATE else 1.0 for measure in file.measures]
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
        energies[members] = [_not_negative(measure, row) for measure in file.measures]
    if on_table:
        on_table(file.sheet.reading())
    sets = np.array([[charger in members for charger in chargers] for members in energies])
    return radio.Table(sets, np.array(list(energies.values())) * seconds / 1e3)


def write_set_table(file: TextIO, testbed: Testbed, sets: Bools, energies: Floats) -> None:
    def text(cell: str) -> str:
        """A leading blank stops a spreadsheet from seeing a formula, and the reader drops it."""
        return f" {cell}" if cell[0] in "=+-@" else cell

    writer, ids = csv.writer(file), np.array(testbed.charger_ids)
    writer.writerow(["set", *map(text, testbed.sensor_ids)])
    for on, row in zip(sets, energies, strict=True):
        writer.writerow([text(shlex.join(ids[on])), *(f"{joules * 1e3:.6g}" for joules in row)])
