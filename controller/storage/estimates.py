"""The period's number, each sensor's last reading and consumption, and each relay's totals, keyed by id."""

from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from chargectl.config.schema import Testbed
from chargectl.controller.core.consumption import Measured
from chargectl.controller.core.core import Core
from chargectl.controller.storage.documents import SavedDocument, SavedFields
from chargectl.model import build
from chargectl.model.learning.spending import FILE_ERROR


class _Consumption(SavedFields):
    measured_uw: float
    given_uw: float  # the testbed file's figure; if that is edited, the measured one is dropped
    sd_uw: float | None  # None if the version was 2
    bursty: bool


class _Totals(SavedFields):
    switchings: int
    radiated_j: float


class SavedEstimates(SavedDocument):
    version: Literal[1, 2, 3]
    period: int
    sensors: dict[str, tuple[float, bool]]  # joules, and whether it counted as full
    consumption: dict[str, _Consumption]
    chargers: dict[str, _Totals]

    @model_validator(mode="before")
    @classmethod
    def _from_earlier_versions(cls, data: Any) -> Any:
        version = data.get("version") if isinstance(data, dict) else None
        if version == 1:
            return data | {"consumption": {}, "chargers": {}}
        if version == 2 and isinstance(entries := data.get("consumption"), dict):
            added = {"sd_uw": None, "bursty": False}
            return data | {"consumption": {name: added | dict(entry) for name, entry in entries.items()}}
        return data


def save_estimates(core: Core, now: float) -> SavedEstimates:
    estimates, testbed = core.estimates, core.testbed
    readings = zip(testbed.sensor_ids, estimates.reading.tolist(), estimates.satisfied.tolist(), strict=True)
    drains = zip(testbed.sensors, *(array.tolist() for array in estimates.consumption.measured), strict=True)
    switchings, radiated_j = core.totals.switchings.tolist(), core.totals.radiated_j(now).tolist()
    totals = core.totals.of_others | dict(
        zip(testbed.charger_ids, zip(switchings, radiated_j, strict=True), strict=True)
    )
    return SavedEstimates(
        version=3,
        period=core.period,
        sensors={sensor: (joules, full) for sensor, joules, full in readings if not np.isnan(joules)},
        consumption={
            sensor.id: _Consumption(
                measured_uw=mean_w * 1e6, given_uw=sensor.consumption_uw, sd_uw=sd_w * 1e6, bursty=bursty
            )
            for sensor, mean_w, sd_w, bursty in drains
            if mean_w or sensor.consumption_uw
        },
        chargers={
            name: _Totals(switchings=count, radiated_j=joules) for name, (count, joules) in totals.items()
        },
    )


def restore_estimates(
    core: Core, saved: SavedEstimates, *, whole_round: bool, reloaded: bool = False
) -> None:
    """A restored reading is never fresh. In a `whole_round`, a sensor that was full earlier asks too.

    Once `reloaded`, the round goes on, and need not wait for such a sensor unless its capacity has grown.
    """
    estimates, core.period = core.estimates, max(core.period, saved.period)
    for number, sensor in enumerate(core.testbed.sensor_ids):
        if sensor in saved.sensors and not estimates.seen[number]:
            estimates.reading[number], full = saved.sensors[sensor]
            estimates.satisfied[number] = full and not whole_round
            full_j = core.testbed.control.full_level * estimates.capacity[number]
            estimates.filled[number] |= reloaded and full and estimates.reading[number] >= full_j
    estimates.consumption.resume(measured_consumption(core.testbed, saved).mean_w)
    others = saved.chargers.keys() - set(core.testbed.charger_ids)
    core.totals.of_others = {
        name: (saved.chargers[name].switchings, saved.chargers[name].radiated_j) for name in others
    }
    for number, charger in enumerate(core.testbed.charger_ids):
        if totals := saved.chargers.get(charger):
            core.totals.resume(number, switchings=totals.switchings, radiated_j=totals.radiated_j)


def measured_consumption(testbed: Testbed, saved: SavedEstimates | None) -> Measured:
    """What an earlier run measured, and the file's figures for the sensors of which it says nothing."""
    mean_w = build.drains(testbed)
    sd_w, bursty = np.full_like(mean_w, np.nan), np.zeros(len(mean_w), bool)
    for number, sensor in enumerate(testbed.sensors):
        if saved and (entry := saved.consumption.get(sensor.id)) and entry.given_uw == sensor.consumption_uw:
            mean_w[number], bursty[number] = entry.measured_uw / 1e6, entry.bursty
            sd_w[number] = np.nan if entry.sd_uw is None else entry.sd_uw / 1e6
    return Measured(mean_w, np.where(np.isnan(sd_w), FILE_ERROR * mean_w, sd_w), bursty)
