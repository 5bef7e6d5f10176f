"""The period's number, each sensor's last reading and consumption, and each relay's totals, keyed by id."""

from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.storage.documents import SavedDocument, SavedFields
from chargectl.model.arrays import Floats


class _Consumption(SavedFields):
    measured_uw: float
    given_uw: float  # the testbed file's figure; if that is edited, the measured one is dropped


class _Totals(SavedFields):
    switchings: int
    radiated_j: float


class SavedEstimates(SavedDocument):
    version: Literal[1, 2]
    period: int
    sensors: dict[str, tuple[float, bool]]  # joules, and whether it counted as full
    consumption: dict[str, _Consumption]
    chargers: dict[str, _Totals]

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, data: Any) -> Any:
        is_old = isinstance(data, dict) and data.get("version") == 1
        return data | {"consumption": {}, "chargers": {}} if is_old else data


def save_estimates(core: Core, now: float) -> SavedEstimates:
    estimates, testbed = core.estimates, core.testbed
    readings = zip(testbed.sensor_ids, estimates.reading.tolist(), estimates.satisfied.tolist(), strict=True)
    drains = zip(testbed.sensors, (estimates.consumption.drain_w * 1e6).tolist(), strict=True)
    switchings, radiated_j = core.totals.switchings.tolist(), core.totals.radiated_j(now).tolist()
    totals = zip(testbed.charger_ids, switchings, radiated_j, strict=True)
    return SavedEstimates(
        version=2,
        period=core.period,
        sensors={sensor: (joules, full) for sensor, joules, full in readings if not np.isnan(joules)},
        consumption={
            sensor.id: _Consumption(measured_uw=drain_uw, given_uw=sensor.consumption_uw)
            for sensor, drain_uw in drains
            if drain_uw or sensor.consumption_uw
        },
        chargers={name: _Totals(switchings=count, radiated_j=joules) for name, count, joules in totals},
    )


def restore_estimates(core: Core, saved: SavedEstimates, *, whole_round: bool) -> None:
    """A restored reading is never fresh. In a `whole_round`, a sensor that was full earlier asks too."""
    estimates, core.period = core.estimates, max(core.period, saved.period)
    for number, sensor in enumerate(core.testbed.sensor_ids):
        if sensor in saved.sensors and not estimates.seen[number]:
            estimates.reading[number], full = saved.sensors[sensor]
            estimates.satisfied[number] = full and not whole_round
    estimates.consumption.resume(_measured_uw(core.testbed, saved) / 1e6)
    for number, charger in enumerate(core.testbed.charger_ids):
        if totals := saved.chargers.get(charger):
            core.totals.resume(number, switchings=totals.switchings, radiated_j=totals.radiated_j)


def with_measured_consumption(testbed: Testbed, saved: SavedEstimates) -> Testbed:
    sensors = [
        sensor if np.isnan(measured) else sensor.model_copy(update={"consumption_uw": measured})
        for sensor, measured in zip(testbed.sensors, _measured_uw(testbed, saved).tolist(), strict=True)
    ]
    return testbed.model_copy(update={"sensors": sensors})


def _measured_uw(testbed: Testbed, saved: SavedEstimates) -> Floats:
    entries = ((saved.consumption.get(sensor.id), sensor.consumption_uw) for sensor in testbed.sensors)
    return np.array(
        [entry.measured_uw if entry and entry.given_uw == given else np.nan for entry, given in entries]
    )
