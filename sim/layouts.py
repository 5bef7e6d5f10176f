"""Seeded layouts in the paper's setting."""

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.load import from_data
from chargectl.config.schema import Testbed
from chargectl.model.arrays import Floats

_NEAREST_M, _FURTHEST_M = 0.5, 6.0  # a charger alone reaches 6.78 m
_MOST_DRAWS = 5000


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

    def near_the_masts(count: int, clear_of: Floats) -> list[list[float]]:
        spots: list[list[float]] = []
        for _ in range(_MOST_DRAWS):
            if len(spots) >= count:
                return spots[:count]
            tried = rng.uniform(0, side_m, (256, 2)).round(3)
            tried = tried[_distances(tried, masts).min(axis=1) <= _FURTHEST_M]
            spots += tried[_distances(tried, clear_of).min(axis=1) >= _NEAREST_M].tolist()
        raise InputError(
            f"On a floor of {side_m:g} m, too little room is from {_NEAREST_M:g} m to {_FURTHEST_M:g} m from "
            "the nearest charger. Change side_m or the number of chargers."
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


def _distances(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.linalg.norm(first[:, None] - second, axis=2))
