"""What the dashboard needs of the testbed file to draw the floor."""

from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.field import Receiver, floor_corners, over_exposure_limit, receivers, typical_receiver

_CHARGER_KEYS = {
    "id", "position_m", "eirp_w", "phase_deg", "phase_steps", "beam_deg", "heading_deg", "tilt_deg",
}  # fmt: skip
_LEAST_THRESHOLD_W = 1e-6  # the colour scale starts at the threshold, which must not be 0
_MARGIN_M = 1.0
_SAMPLED_SENSORS = 50  # enough to choose the colour scale by


def layout(testbed: Testbed) -> dict[str, Any]:
    typical = typical_receiver(testbed)
    return {
        "wavelength_m": testbed.radio.wavelength,
        "range_m": testbed.radio.range_m,
        "threshold_w": typical.threshold_w,
        "receiver": typical._asdict(),
        "least_threshold_w": _LEAST_THRESHOLD_W,
        "decades": _decades(testbed, typical),
        "chargers": [charger.model_dump(include=_CHARGER_KEYS) for charger in testbed.chargers],
        "sensors": [
            {"id": sensor.id, "position_m": sensor.position_m, "receiver": receiver._asdict()}
            for sensor, receiver in zip(testbed.sensors, receivers(testbed), strict=True)
        ],
        "points": [{"id": point.id, "position_m": point.position_m} for point in testbed.limits.exposure],
        "outline_m": testbed.room.outline_m,
        "over_exposure_limit": _over_exposure_limit(testbed),
    }


def _over_exposure_limit(testbed: Testbed) -> list[list[float]]:
    """Where all chargers together would be over the limit, as strips of [left, bottom, width, depth]."""
    if not testbed.placed:
        return []
    low, high = floor_corners(testbed, testbed.outline)
    xs, ys, over = over_exposure_limit(testbed, low - _MARGIN_M, high + _MARGIN_M)
    rows, edges = np.nonzero(np.diff(over, prepend=False, append=False))
    step_m = xs[1] - xs[0]
    strips = xs[edges[::2]] - step_m / 2, ys[rows[::2]] - step_m / 2, np.diff(edges)[::2] * step_m, step_m
    return list(np.column_stack(np.broadcast_arrays(*strips)).round(3).tolist())


def _decades(testbed: Testbed, receiver: Receiver) -> int:
    """The decades that the colours span above the threshold: one more than is usual with all on."""
    places = build.positions(testbed.sensors[:: -(-len(testbed.sensors) // _SAMPLED_SENSORS)])
    with np.errstate(invalid="ignore"):  # for whatever has no position
        gains = receiver.gains(testbed, places)
    usual_w = float(np.median(np.nansum(np.abs(gains) ** 2, axis=0)))
    return int(np.ceil(np.log10(max(usual_w / max(receiver.threshold_w, _LEAST_THRESHOLD_W), 10)))) + 1
