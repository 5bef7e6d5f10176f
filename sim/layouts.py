"""Made-up layouts: seeded ones in the paper's setting, and chargers to suit given sensors."""

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.config.schema import MAX_CHARGERS, Testbed
from chargectl.model.arrays import Floats, Ints

_NEAREST_M, _FURTHEST_M = 0.5, 6.0  # a charger alone reaches 6.78 m
_MOST_DRAWS = 5000
_COMFORTABLE_M = 5.0
# Chargers are tried up to this far from a sensor in x and in y, which keeps that sensor within range.
_SCATTER_M = _COMFORTABLE_M / 1.5


def random_testbed(
    seed: int,
    chargers: int = 12,
    sensors: int = 50,
    capacity_mj: float = 4.0,
    side_m: float = 50.0,
    range_m: float | None = None,
    first_chargers: int | None = None,
) -> Testbed:
    """Uniform chargers, and sensors uniform over the part of the floor that is in range of one.

    With `first_chargers`, only so many are placed before the sensors. The others are then added over that
    same part of the floor, so layouts with one seed differ in nothing but the added chargers.
    """
    rng = np.random.default_rng(seed)
    masts = rng.uniform(0, side_m, (min(first_chargers or chargers, chargers), 2)).round(3)
    furthest_m = min(_FURTHEST_M, range_m or np.inf)

    def near_the_masts(count: int, clear_of: Floats) -> list[list[float]]:
        spots: list[list[float]] = []
        for _ in range(_MOST_DRAWS):
            if len(spots) >= count:
                return spots[:count]
            tried = rng.uniform(0, side_m, (256, 2)).round(3)
            tried = tried[_distances(tried, masts).min(axis=1) <= furthest_m]
            spots += tried[_distances(tried, clear_of).min(axis=1) >= _NEAREST_M].tolist()
        raise InputError(
            f"On a floor of {side_m:g} m, too little room is from {_NEAREST_M:g} m to {furthest_m:g} m from "
            "the nearest charger. Change side_m, range_m or the number of chargers."
        )

    spots = near_the_masts(sensors, masts)
    every_mast = masts.tolist() + near_the_masts(chargers - len(masts), np.array(spots))
    return from_data(
        {
            "radio": {"wavelength_m": 0.33, "range_m": range_m},
            "transmitter": {"eirp_w": 4.0},
            "harvester": {"capacity_mj": capacity_mj},
            "chargers": [{"id": f"c{n}", "position_m": at} for n, at in enumerate(every_mast, 1)],
            "sensors": [{"id": f"s{n}", "position_m": at} for n, at in enumerate(spots, 1)],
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
