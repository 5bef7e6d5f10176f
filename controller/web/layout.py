"""What the dashboard needs of the testbed file to draw the floor."""

from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.field import Receiver, receivers, typical_receiver

_CHARGER_KEYS = {
    "id", "position_m", "eirp_w", "phase_deg", "phase_steps", "beam_deg", "heading_deg", "tilt_deg",
}  # fmt: skip
_LEAST_THRESHOLD_W = 1e-6  # the colours need one, though a harvester may have none
_SAMPLED = 50  # sensors, which are enough to choose the colours by


def layout(testbed: Testbed) -> dict[str, Any]:
    typical = typical_receiver(testbed)
    return {
        "wavelength_m": testbed.radio.wavelength,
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
    }


def _decades(testbed: Testbed, receiver: Receiver) -> int:
    """That the colours span above the threshold: one more than a sensor usually gets with everything on."""
    places = build.positions(testbed.sensors[:: -(-len(testbed.sensors) // _SAMPLED)])
    with np.errstate(invalid="ignore"):  # for whatever has no position
        gains = build.transmitters(testbed).gains(places, receiver.antenna_gain)
    usual_w = float(np.median(np.nansum(np.abs(gains) ** 2, axis=0)))
    return int(np.ceil(np.log10(max(usual_w / max(receiver.threshold_w, _LEAST_THRESHOLD_W), 10)))) + 1
