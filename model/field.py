"""The RF power over the floor, as a sensor's harvester would get it there in free space."""

from typing import NamedTuple

import numpy as np

from chargectl.model import build
from chargectl.model.arrays import Complexes, Floats
from chargectl.model.description import Description


class Receiver(NamedTuple):
    antenna_gain: float
    threshold_w: float  # after the antenna
    height_m: float


def receivers(testbed: Description) -> list[Receiver]:
    heights = np.nan_to_num(build.positions(testbed.sensors)[:, 2])
    columns = build.antenna_gains(testbed), build.harvesters(testbed).threshold_w, heights
    return [Receiver(*row) for row in np.column_stack(columns).tolist()]


def typical_sensor(testbed: Description) -> int:
    """The one of median sensitivity, among those that have a position."""
    needed_w = build.harvesters(testbed).threshold_w / build.antenna_gains(testbed)
    ranked = sorted(_placed(testbed), key=lambda sensor: needed_w[sensor])
    return ranked[len(ranked) // 2]


def typical_receiver(testbed: Description) -> Receiver:
    """The typical sensor's receiver, at the sensors' median height."""
    every = receivers(testbed)
    height_m = float(np.median([every[sensor].height_m for sensor in _placed(testbed)]))
    return every[typical_sensor(testbed)]._replace(height_m=height_m)


def _placed(testbed: Description) -> list[int]:
    """The sensors that have a position, or all of them if none has."""
    placed = [number for number, sensor in enumerate(testbed.sensors) if sensor.position_m]
    return placed or list(range(len(testbed.sensors)))


def received_w(gains: Complexes, drives: Complexes, coherence: float) -> Floats:
    """Sets x points, for N x points gains. A drive is 0 for a charger that is off, else its phase factor."""
    added = np.abs(drives) ** 2 @ np.abs(gains) ** 2
    if not coherence:
        return np.asarray(added)
    return np.asarray(added + coherence * (np.abs(drives @ gains) ** 2 - added))
