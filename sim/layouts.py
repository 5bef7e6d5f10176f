"""Made-up layouts: seeded ones in the paper's setting, and chargers to suit given sensors."""

from typing import Any

import numpy as np

from chargectl.config.load import from_data
from chargectl.config.schema import Testbed
from chargectl.model.arrays import Floats

_NEAREST_M, _FURTHEST_M = 0.5, 6.0  # a charger alone reaches 6.78 m
_COMFORTABLE_M = 5.0


def random_testbed(
    seed: int, chargers: int = 12, sensors: int = 50, capacity_mj: float = 4.0, side_m: float = 50.0
) -> Testbed:
    """Uniform chargers, and sensors uniform over the part of the floor that is in range of one."""
    rng = np.random.default_rng(seed)
    masts = rng.uniform(0, side_m, (chargers, 2)).round(3)
    spots: list[Any] = []
    while len(spots) < sensors:
        tried = rng.uniform(0, side_m, (256, 2)).round(3)
        nearest = np.linalg.norm(tried[:, None] - masts, axis=2).min(axis=1)
        spots += tried[(nearest >= _NEAREST_M) & (nearest <= _FURTHEST_M)].tolist()
    return from_data(
        {
            "radio": {"wavelength_m": 0.33},
            "transmitter": {"eirp_w": 4.0},
            "harvester": {"capacity_mj": capacity_mj},
            "chargers": [{"id": f"c{n}", "position_m": at} for n, at in enumerate(masts.tolist(), 1)],
            "sensors": [{"id": f"s{n}", "position_m": at} for n, at in enumerate(spots[:sensors], 1)],
        }
    )


def charger_spots(sensors: Floats) -> list[list[float]]:
    """Few positions, none on top of a sensor, with every sensor (M x 3) well within range of one."""
    rng, spots, left = np.random.default_rng(0), [], sensors
    while len(left):
        near = left[left[:, 0].argmin()]
        offsets = rng.uniform(-1, 1, (200, 3)) * [1, 1, 0] * _COMFORTABLE_M / 1.5
        tried = (near + offsets).round(2)
        clearance = np.linalg.norm(tried[:, None] - sensors, axis=2).min(axis=1)
        reached = np.linalg.norm(tried[:, None] - left, axis=2) <= _COMFORTABLE_M
        best = (reached.sum(axis=1) * np.minimum(clearance / _NEAREST_M, 1) ** 4).argmax()
        spots.append(tried[best, : 3 if sensors[:, 2].any() else 2].tolist())
        left = left[~reached[best]]
    return spots
