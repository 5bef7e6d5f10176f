"""A table of what each sensor has stored, from which `ctl plan --energy` starts."""

from pathlib import Path

import numpy as np

from chargectl.config.design_checks import UNIT_SLIP
from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Sensor, Testbed
from chargectl.config.table_settings import section_of, settings_for
from chargectl.config.tables.account import OnTable, TableAccount
from chargectl.config.tables.cells import TextRow
from chargectl.config.tables.ids import claim_ids
from chargectl.config.tables.number_columns import MeasureColumn
from chargectl.config.tables.quantities import ENERGIES, ENERGY, VOLTS, is_id_title
from chargectl.config.tables.sheet import Sheet, TableKind, titled
from chargectl.model import build
from chargectl.model.arrays import Floats

_MOST_SUGGESTIONS = 20  # Each suggestion is a search through every id, so their number is limited.


def read_energies(path: Path, testbed: Testbed, on_table: OnTable = TableAccount.warn) -> Floats:
    """Each sensor's stored energy in joules; NaN for one that the file leaves out."""
    settings, section = settings_for(path, testbed.tables), section_of(path)
    kind = TableKind("energies", section, ENERGIES, is_id_title, titled("id", "energy_mj"))
    sheet = Sheet(path, settings, kind)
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
    if values.quantity is VOLTS and not all(VOLTS.is_likely(values.value(row)) for row in sheet.rows):
        sheet.warnings.append(f"{path}: has voltages that no store would have. Check their unit.")
    levels = energy / build.capacities(testbed)
    if (levels > 0).any() and len(
        tiny := np.flatnonzero((levels > 0) & (levels < UNIT_SLIP * np.median(levels[levels > 0])))
    ):
        sheet.warnings.append(
            f'{path}: "{testbed.sensor_ids[tiny[0]]}" holds only {levels[tiny[0]]:.2g} of its capacity, '
            "which is far less than the others. Check its unit."
        )
    on_table(sheet.account())
    return energy


def _stored_j(measure: MeasureColumn, row: TextRow, sensor: Sensor) -> float:
    value = measure.not_negative(row)
    if measure.quantity is ENERGY:
        return value / 1e3
    if measure.quantity is not VOLTS:
        return value * sensor.capacity_j
    if not sensor.capacitance_f:
        raise InputError(
            f'{row.place}: a voltage needs the capacitance_f of "{sensor.id}". Add it to the testbed.'
        )
    return sensor.energy_at(value)
