"""Eq. 2 as the paper writes it, sharing nothing with the package: a double sum of cosines."""

import math


def power_w(testbed, on, sensor):
    """`on` has the ids of the chargers, or is a dictionary of their phase steps."""
    wavelength, total = testbed.radio.wavelength, 0.0
    waves = []
    for charger in (charger for charger in testbed.chargers if charger.id in on):
        distance = math.dist([*charger.position_m, 0][:3], [*sensor.position_m, 0][:3])
        power = charger.eirp_w * (wavelength / (4 * math.pi * distance)) ** 2
        shift_deg = 360 * on[charger.id] / charger.phase_steps if isinstance(on, dict) else 0
        waves.append(
            (power, math.radians(charger.phase_deg + shift_deg) - 2 * math.pi * distance / wavelength)
        )
    for power, phase in waves:
        total += sum(math.sqrt(power * other) * math.cos(phase - angle) for other, angle in waves)
    return total


def gain_j(testbed, on, sensor):
    excess_w = max(power_w(testbed, on, sensor) - sensor.threshold_uw / 1e6, 0)
    return sensor.efficiency * testbed.control.charging_s * excess_w


def fills(testbed, runs):
    """The ids of the sensors that runs of (charger ids, periods) fill from empty."""
    stored = {
        s.id: sum(count * gain_j(testbed, on, s) for on, count in runs) / s.capacity_j
        for s in testbed.sensors
    }
    return {sensor for sensor, level in stored.items() if level >= 1 - 1.001e-9}
