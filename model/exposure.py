"""RF exposure at a point, for the worst case that all waves arrive in phase."""

from collections.abc import Sequence

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.geometry import Transmitters
from chargectl.model.numbers import SPEED_OF_LIGHT

PERSON_HEIGHTS_M = np.linspace(0.0, 2.0, 201)


def public_level(rule: str, wavelength_m: float) -> float:
    """The general public's reference level in W/m², from 47 CFR 1.1310 or ICNIRP 1998."""
    mhz = SPEED_OF_LIGHT / wavelength_m / 1e6
    return float(np.clip(mhz / {"fcc": 150, "icnirp": 200}[rule], 2.0, 10.0))


def free_space_fields(transmitters: Transmitters, points: Floats) -> Floats:
    """Chargers x points, in √(W/m²). Within a wavelength of an antenna, its beam has not yet formed."""
    eirp, distance = transmitters.towards(points)
    eirp = np.where(distance < transmitters.wavelength_m, transmitters.eirp_w[:, None], eirp)
    return np.asarray(np.sqrt(eirp / (4 * np.pi)) / distance)


def fields(transmitters: Transmitters, point: Sequence[float], heightless: Bools) -> Floats:
    """Each charger's field at the point. The square of their sum is the worst density.

    A point with no height stands for a person, and counts at whichever height is worst for each charger. So
    does a charger that is `heightless`, and which `transmitters` has on the ground.
    """

    def worst_at(heights: Floats) -> Floats:
        points = np.column_stack([np.tile(point[:2], (len(heights), 1)), heights])
        return np.asarray(free_space_fields(transmitters, points).max(axis=1))

    if len(point) == 3:
        heights, above_charger = np.array(point[2:]), np.append(point[2] - PERSON_HEIGHTS_M, 0)
    else:
        heights = np.union1d(PERSON_HEIGHTS_M, transmitters.positions[:, 2].clip(0, PERSON_HEIGHTS_M[-1]))
        above_charger = np.union1d(-PERSON_HEIGHTS_M, PERSON_HEIGHTS_M)
    field = worst_at(heights)
    return np.where(heightless, worst_at(above_charger), field) if heightless.any() else field
