"""RF exposure at a point, for the worst case that all waves arrive in phase."""

import numpy as np

from chargectl.model.arrays import Floats
from chargectl.model.geometry import SPEED_OF_LIGHT, Transmitters


def public_level(rule: str, wavelength_m: float) -> float:
    """The general public's reference level in W/m², from 47 CFR 1.1310 or ICNIRP 1998."""
    mhz = SPEED_OF_LIGHT / wavelength_m / 1e6
    return float(np.clip(mhz / {"fcc": 150, "icnirp": 200}[rule], 2.0, 10.0))


def fields(transmitters: Transmitters, point: Floats) -> Floats:
    """Each charger's field at the point, in √(W/m²). The square of their sum is the worst density."""
    eirp, distance = transmitters.towards(point[None])
    field: Floats = np.sqrt(eirp / (4 * np.pi))[:, 0] / distance[:, 0]
    return field
