"""Free-space gains from where things stand."""

from dataclasses import dataclass

import numpy as np

from chargectl.model.arrays import Complexes, Floats

SPEED_OF_LIGHT = 299_792_458.0
BACK_LOBE = 0.01  # a beam never falls more than 20 dB below its axis
_BLOCK = 1 << 16  # links worked out at once, so that the intermediate arrays stay small


@dataclass(frozen=True)
class Transmitters:
    """The chargers as antennas. `beam_rad` is the half-power width, infinite for no beam."""

    positions: Floats  # N x 3
    eirp_w: Floats
    phase_rad: Floats
    axes: Floats  # N x 3 unit vectors
    beam_rad: Floats
    wavelength_m: float
    range_m: float  # a longer link has no gain; exposure is worked out by `towards`, which ignores this

    def towards(self, points: Floats) -> tuple[Floats, Floats]:
        """The EIRP towards each point, and the distance to it, both N x points."""
        offsets = points[None] - self.positions[:, None]
        distance = np.maximum(
            np.sqrt(offsets[..., 0] ** 2 + offsets[..., 1] ** 2 + offsets[..., 2] ** 2), 1e-6
        )
        if np.isinf(self.beam_rad).all():
            return np.broadcast_to(self.eirp_w[:, None], distance.shape), distance
        cosine = np.einsum("nmk,nk->nm", offsets, self.axes) / distance
        off_axis = np.arccos(np.clip(cosine, -1, 1))
        pattern = np.maximum(0.5 ** ((2 * off_axis / self.beam_rad[:, None]) ** 2), BACK_LOBE)
        return self.eirp_w[:, None] * pattern, distance

    def gains(self, points: Floats, antenna_gain: Floats | float = 1.0) -> Complexes:
        """The complex gain in √W from each charger to each point."""
        gains = np.empty((len(self.positions), len(points)), complex)
        antenna_gains, step = np.broadcast_to(antenna_gain, len(points)), max(1, _BLOCK // max(1, len(gains)))
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            gains[:, block] = self._gains(points[block], antenna_gains[block])
        return gains

    def _gains(self, points: Floats, antenna_gain: Floats) -> Complexes:
        eirp, distance = self.towards(points)
        amplitude = np.sqrt(eirp * antenna_gain) * self.wavelength_m / (4 * np.pi * distance)
        phase = self.phase_rad[:, None] - 2 * np.pi * distance / self.wavelength_m
        gains: Complexes = amplitude * (distance <= self.range_m) * np.exp(1j * phase)
        return gains

    def bearings(self, points: Floats) -> Floats:
        """N x points x D: the radians that a link's phase gains for each metre that its charger moves.

        D is 2 where everything is level.
        """
        offsets = points[None] - self.positions[:, None]
        slopes = 2 * np.pi / self.wavelength_m * offsets / self.towards(points)[1][..., None]
        return np.asarray(slopes if np.nan_to_num(slopes[..., 2]).any() else slopes[..., :2])


def axis(heading_rad: float, tilt_rad: float) -> tuple[float, float, float]:
    """The unit vector for a heading (anticlockwise from +x) and a tilt (up from level)."""
    level = np.cos(tilt_rad)
    return level * np.cos(heading_rad), level * np.sin(heading_rad), np.sin(tilt_rad)
