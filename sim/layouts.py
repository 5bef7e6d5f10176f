"""Made-up layouts: seeded ones in the paper's setting, and chargers to suit given sensors."""

from typing import Any

import numpy as np

from chargectl.config.load import from_data
from chargectl.config.schema import MAX_CHARGERS, Testbed
from chargectl.model.arrays import Floats, Ints

_NEAREST_M, _FURTHEST_M = 0.5, 6.0  # a charger alone reaches 6.78 m
_COMFORTABLE_M = 5.0
# Chargers are tried up to this far from a sensor in x and in y, which keeps that sensor within range.
_SCATTER_M = _COMFORTABLE_M / 1.5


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
    """Few positions, none on top of a sensor, with every sensor (M x 3) well within range of one.

    If that takes more chargers than a testbed can have, the sensors furthest along x are left out.
    """
    rng, spots, left = np.random.default_rng(0), list[list[float]](), sensors
    while len(left) and len(spots) < MAX_CHARGERS:
        near = left[left[:, 0].argmin()]
        offsets = rng.uniform(-1, 1, (200, 3)) * [1, 1, 0] * _SCATTER_M
        tried = (near + offsets).round(2)
        clearance = _distances(tried, sensors[_around(near, sensors)]).min(axis=1)
        candidates = _around(near, left)
        reached = _distances(tried, left[candidates]) <= _COMFORTABLE_M
        best = (reached.sum(axis=1) * np.minimum(clearance / _NEAREST_M, 1) ** 4).argmax()
        spots.append(tried[best, : 3 if sensors[:, 2].any() else 2].tolist())
        left = np.delete(left, candidates[reached[best]], axis=0)
    return spots


def _around(centre: Floats, points: Floats) -> Ints:
    """The points that a charger tried about the centre could reach."""
    reach_m = _SCATTER_M + _COMFORTABLE_M + 0.01  # positions are rounded to a centimetre
    near = np.flatnonzero(np.abs(points[:, 0] - centre[0]) <= reach_m)
    return np.asarray(near[np.abs(points[near, 1] - centre[1]) <= reach_m])


def _distances(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.linalg.norm(first[:, None] - second, axis=2))
