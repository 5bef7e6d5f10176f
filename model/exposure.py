"""RF exposure at a point, for the worst case that all waves arrive in phase."""

from collections.abc import Sequence

import numpy as np

from chargectl.model.arrays import Floats
from chargectl.model.geometry import Transmitters
from chargectl.model.numbers import SPEED_OF_LIGHT

PERSON_HEIGHTS_M = np.linspace(0.0, 2.0, 201)


def public_level(rule: str, wavelength_m: float) -> float:
    """The general public's reference level in W/m², from 47 CFR 1.1310 or ICNIRP 1998."""
    mhz = SPEED_OF_LIGHT / wavelength_m / 1e6
    return float(np.clip(mhz / {"fcc": 150, "icnirp": 200}[rule], 2.0, 10.0))


def fields(transmitters: Transmitters, point: Sequence[float]) -> Floats:
    """Each charger's field at the point, in √(W/m²). The square of their sum is the worst density.

    A point with no height stands for a person, so each charger counts at the height that is worst for it.
    """
    level_with_chargers = transmitters.positions[:, 2].clip(PERSON_HEIGHTS_M[0], PERSON_HEIGHTS_M[-1])
    heights = np.union1d(PERSON_HEIGHTS_M, level_with_chargers)
    points = np.array([point] if len(point) == 3 else [[*point, height] for height in heights], float)
    eirp, distance = transmitters.towards(points)
    field: Floats = (np.sqrt(eirp / (4 * np.pi)) / distance).max(axis=1)
    return field
