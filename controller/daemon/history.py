"""The last periods, for the dashboard's charts."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from chargectl.controller.report.status import Status
from chargectl.model.arrays import Floats

_KEYS = ("period", "time", "mode", "on")
_PERIODS = 120  # as many as a timeline can show on a phone


class History:
    def __init__(self, sensor_ids: Sequence[str]) -> None:
        self._ids = sensor_ids
        self._periods: deque[tuple[dict[str, Any], Floats]] = deque(maxlen=_PERIODS)

    def add(self, status: Status) -> None:
        pairs = np.array(
            [(sensor["energy_mj"], sensor["capacity_mj"] or None) for sensor in status["sensors"]], float
        )
        levels = pairs[:, 0] / pairs[:, 1]
        known = levels[~np.isnan(levels)]
        row: dict[str, Any] = {key: value for key, value in status.items() if key in _KEYS}
        for name, summary in (("min", np.min), ("mean", np.mean), ("max", np.max)):
            row[name] = _share(summary(known)) if len(known) else None
        self._periods.append((row, levels))

    def rows(self, sensor: str | None) -> list[dict[str, Any]]:
        """With the spread of the sensors' levels, and the level of one of them."""
        periods = self._periods.copy()
        if sensor is None or sensor not in self._ids:
            return [row for row, _ in periods]
        number = self._ids.index(sensor)
        return [row | {"level": _share(levels[number])} for row, levels in periods]


def _share(level: float) -> float | None:
    return None if np.isnan(level) else round(float(level), 4)
