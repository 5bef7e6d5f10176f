"""Eq. 2 as the paper writes it, sharing nothing with the package: a double sum of cosines."""

import math
from itertools import accumulate

import numpy as np


def power_w(testbed, on, sensor):
    """`on` has the ids of the chargers, or is a dictionary of their phase steps."""
    wavelength, powers, phases = testbed.radio.wavelength, [], []
    for charger in (charger for charger in testbed.chargers if charger.id in on):
        distance = math.dist([*charger.position_m, 0][:3], [*sensor.position_m, 0][:3])
        powers.append(charger.eirp_w * (wavelength / (4 * math.pi * distance)) ** 2)
        shift_deg = 360 * on[charger.id] / charger.phase_steps if isinstance(on, dict) else 0
        phases.append(math.radians(charger.phase_deg + shift_deg) - 2 * math.pi * distance / wavelength)
    return float((np.sqrt(np.outer(powers, powers)) * np.cos(np.subtract.outer(phases, phases))).sum())


def gain_j(testbed, on, sensor):
    excess_w = max(power_w(testbed, on, sensor) - sensor.threshold_uw / 1e6, 0)
    return sensor.efficiency * testbed.control.charging_s * excess_w


def fills(testbed, runs):
    """The ids of the sensors that runs of (charger ids, periods) fill from empty."""

    def is_filled(sensor):
        stored = accumulate(count * gain_j(testbed, on, sensor) for on, count in runs)
        return any(joules >= (1 - 1.001e-9) * sensor.capacity_j for joules in stored)

    return {sensor.id for sensor in testbed.sensors if is_filled(sensor)}
