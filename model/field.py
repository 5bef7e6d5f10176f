"""The RF power over the floor: what a sensor would get, and where a person would get too much."""

from typing import NamedTuple

import numpy as np

from chargectl.model import build, exposure
from chargectl.model.arrays import Bools, Complexes, Floats
from chargectl.model.description import Description
from chargectl.model.geometry import Beams
from chargectl.model.numbers import REFLECTION
from chargectl.model.outline import Outline

_EXPOSURE_STEP_M, _MOST_EXPOSURE_TERMS = 0.025, 3e6  # a map's cells grow until it needs only so many terms


class Receiver(NamedTuple):
    antenna_gain: float
    threshold_w: float  # after the antenna
    height_m: float
    beam_deg: float | None
    heading_deg: float | None
    tilt_deg: float

    def gains(self, testbed: Description, points: Floats) -> Complexes:
        """N x points: the gains to this antenna, if it stood at each point and kept its direction."""
        angles = np.array([[self.beam_deg or np.inf], [self.heading_deg or 0], [self.tilt_deg]])
        return build.transmitters(testbed).gains(points, self.antenna_gain, Beams.of(*angles))


def receivers(testbed: Description) -> list[Receiver]:
    heights = np.nan_to_num(build.positions(testbed.sensors)[:, 2])
    columns = build.antenna_gains(testbed), build.harvesters(testbed).threshold_w, heights
    return [
        Receiver(gain, threshold_w, height_m, sensor.beam_deg, sensor.heading_deg, sensor.tilt_deg)
        for (gain, threshold_w, height_m), sensor in zip(
            np.column_stack(columns).tolist(), testbed.sensors, strict=True
        )
    ]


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


def over_exposure_limit(testbed: Description, low: Floats, high: Floats) -> tuple[Floats, Floats, Bools]:
    """A map of where a person would be over the limit with all chargers on: its x, its y, and y x x flags.

    The limit is that of the strictest exposure point, or ICNIRP's public level if there is none.
    """
    levels = [build.exposure_level(testbed, point) / point.reflection for point in testbed.limits.exposure]
    level = min(levels, default=exposure.public_level("icnirp", testbed.radio.wavelength) / REFLECTION)
    transmitters, tallest_m = build.transmitters(testbed), exposure.PERSON_HEIGHTS_M[-1]
    own_heights = np.nan_to_num(transmitters.positions[:, 2]).clip(0, tallest_m).round(1)
    heights = np.union1d(np.linspace(0, tallest_m, 5), own_heights)
    terms = np.prod(high - low) * len(heights) * len(testbed.chargers)
    step_m = max(_EXPOSURE_STEP_M, np.sqrt(terms / _MOST_EXPOSURE_TERMS))
    xs, ys = (np.arange(start, end + step_m, step_m) for start, end in zip(low, high, strict=True))
    rows = []
    for y in ys:
        points = np.stack(np.broadcast_arrays(xs[:, None], y, heights), axis=2).reshape(-1, 3)
        fields = exposure.free_space_fields(transmitters, points).reshape(-1, len(xs), len(heights))
        rows.append(np.nansum(fields.max(axis=2), axis=0) ** 2 > level)
    return xs, ys, np.array(rows)


def floor_corners(testbed: Description, outline: Outline | None) -> Floats:
    """The lower left and the upper right corner of all that has a position, in metres."""
    places = build.positions([*testbed.chargers, *testbed.sensors, *testbed.limits.exposure])[:, :2]
    places = np.vstack([places, outline.corners]) if outline else places
    return np.array([np.nanmin(places, axis=0), np.nanmax(places, axis=0)])
