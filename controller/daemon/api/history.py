"""The last periods, for the dashboard's charts. Those from before this run come from the record."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from chargectl.config.errors import InputError
from chargectl.controller.report.status import Status, fresh_level
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model.arrays import Floats

log = logging.getLogger(__name__)

_KEYS = ("period", "time", "launched", "mode", "on", "phase_step", "confirmed")
_PERIODS = 120  # as many as a timeline can show on a phone


class _Period(NamedTuple):
    row: dict[str, Any]
    levels: Floats  # each sensor's last reading as a share of its capacity; NaN where none was fresh


class History:
    def __init__(self, sensor_ids: Sequence[str], record: RecordReader | None) -> None:
        self._ids, self._unread = sensor_ids, record
        self._periods: deque[_Period] = deque(maxlen=_PERIODS)
        self._earlier: list[_Period] = []
        self._reading = threading.Lock()

    def add(self, status: Status) -> None:
        self._periods.append(self._period(status))

    def rows(self, sensor: str | None) -> list[dict[str, Any]]:
        """A row for each period, with the lowest, mean and highest level, and the level of `sensor`."""
        self._read_earlier()
        ours = self._periods.copy()
        earlier = [each for each in self._earlier if not ours or each.row["period"] < ours[0].row["period"]]
        periods = [*earlier, *ours][-_PERIODS:]
        if sensor is None or sensor not in self._ids:
            return [row for row, _ in periods]
        number = self._ids.index(sensor)
        return [row | {"level": _share(levels[number])} for row, levels in periods]

    def _read_earlier(self) -> None:
        """Read the periods from before this run, at the first request, so as not to slow a start."""
        with self._reading:
            record, self._unread = self._unread, None
            try:
                if record and len(self._periods) < _PERIODS:
                    self._earlier = [self._period(status) for status in record.latest(_PERIODS)]
            except InputError as error:
                log.warning("the timeline starts afresh: %s", error)

    def _period(self, status: Status) -> _Period:
        by_id = {sensor["id"]: fresh_level(sensor) for sensor in status["sensors"]}  # the file may differ now
        levels = np.array([by_id.get(name) for name in self._ids], float)
        known = levels[~np.isnan(levels)]
        row: dict[str, Any] = {key: value for key, value in status.items() if key in _KEYS}
        for name, summary in (("min", np.min), ("mean", np.mean), ("max", np.max)):
            row[name] = _share(summary(known)) if len(known) else None
        return _Period(row, levels)


def _share(level: float) -> float | None:
    return None if np.isnan(level) else round(float(level), 4)
