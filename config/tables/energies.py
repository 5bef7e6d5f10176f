"""A table of what each sensor has stored, from which `ctl plan --energy` starts."""

from pathlib import Path

import numpy as np

from chargectl.config import units
from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Testbed
from chargectl.config.section import NonNegative, Section
from chargectl.config.table_settings import settings_for
from chargectl.config.tables.account import OnTable
from chargectl.config.tables.columns import measured
from chargectl.config.tables.reader import Kind, Table
from chargectl.model.arrays import Floats

_QUANTITIES = [
    measured("energy_mj", units.ENERGY),
    measured("voltage_v", units.VOLTAGE),
    measured("soc", units.SHARE, "share"),
]
_KIND = Kind("energies", _QUANTITIES, ("id", "energy_mj"), has_ids=True, takes_remarks=True)


class _Stored(Section):
    id: str
    energy_mj: NonNegative | None = None
    voltage_v: NonNegative | None = None
    soc: NonNegative | None = None


def read_energies(path: Path, testbed: Testbed, on_table: OnTable | None = None) -> Floats:
    """Each sensor's stored energy in joules; NaN for one that the file leaves out."""
    table = Table(path, settings_for(path, testbed.tables), _KIND)
    table.require("id", example="id")
    table.require("energy_mj", "voltage_v", "soc", example="energy (mJ)")
    table.skip_totals(testbed.sensor_ids)
    sensors, energy = {sensor.id: sensor for sensor in testbed.sensors}, dict[str, float]()
    for place, row in table.checked(_Stored):
        if not (sensor := sensors.get(row.id)):
            raise InputError(f'{place}: the testbed has no sensor "{row.id}". {suggest(row.id, sensors)}')
        if row.id in energy:
            raise InputError(f'{place}: "{row.id}" is listed twice. Keep one line.')
        if row.energy_mj is not None:
            energy[row.id] = row.energy_mj / 1e3
        elif row.voltage_v is not None and sensor.capacitance_f:
            energy[row.id] = sensor.energy_at(row.voltage_v)
        elif row.soc is not None:
            energy[row.id] = row.soc * sensor.capacity_j
        else:
            raise InputError(
                f'{place}: "{row.id}" needs an energy, or a voltage and a capacitance_f. Add it.'
            )
    if on_table:
        on_table(table.account)
    return np.array([energy.get(name, np.nan) for name in sensors])
