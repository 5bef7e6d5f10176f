"""Free-space gains from where things stand."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Complexes, Floats

BACK_LOBE = 0.01  # a beam never falls more than 20 dB below its axis
_BLOCK = 1 << 16  # links worked out at once, so that the intermediate arrays stay small


class Beams(NamedTuple):
    """Where some antennas point."""

    axes: Floats  # K x 3 unit vectors
    width_rad: Floats  # the half-power width, infinite for no beam

    @classmethod
    def of(cls, width_deg: Floats, heading_deg: Floats, tilt_deg: Floats) -> "Beams":
        """A heading is anticlockwise from +x, and a tilt is up from level."""
        heading, tilt = np.radians(heading_deg), np.radians(tilt_deg)
        axes = np.column_stack([np.cos(tilt) * np.cos(heading), np.cos(tilt) * np.sin(heading), np.sin(tilt)])
        return cls(axes, np.radians(width_deg))

    def pattern(self, offsets: Floats, distance: Floats) -> Floats:
        """K x points: the share of each antenna's gain that it has towards K x points x 3 offsets."""
        if np.isinf(self.width_rad).all():
            return np.ones((1, 1))
        off_axis = np.arccos(np.clip(np.einsum("nmk,nk->nm", offsets, self.axes) / distance, -1, 1))
        return np.asarray(np.maximum(0.5 ** ((2 * off_axis / self.width_rad[:, None]) ** 2), BACK_LOBE))


@dataclass(frozen=True)
class Transmitters:
    """The chargers as antennas."""

    positions: Floats  # N x 3
    eirp_w: Floats
    phase_rad: Floats
    beams: Beams
    wavelength_m: float
    range_m: float  # a longer link has no gain; exposure is worked out by `towards`, which ignores this

    def towards(self, points: Floats) -> tuple[Floats, Floats]:
        """The EIRP towards each point, and the distance to it, both N x points."""
        offsets = points[None] - self.positions[:, None]
        distance = np.maximum(
            np.sqrt(offsets[..., 0] ** 2 + offsets[..., 1] ** 2 + offsets[..., 2] ** 2), 1e-6
        )
        return np.broadcast_to(
            self.eirp_w[:, None] * self.beams.pattern(offsets, distance), distance.shape
        ), distance

    def gains(self, points: Floats, antenna_gain: Floats | float, beams: Beams) -> Complexes:
        """The complex gain in √W from each charger to an antenna at each point. One may stand for all."""
        gains = np.empty((len(self.positions), len(points)), complex)
        antenna_gains, step = np.broadcast_to(antenna_gain, len(points)), max(1, _BLOCK // max(1, len(gains)))
        axes, widths = (
            np.broadcast_to(beams.axes, points.shape),
            np.broadcast_to(beams.width_rad, len(points)),
        )
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            gains[:, block] = self._gains(
                points[block], antenna_gains[block], Beams(axes[block], widths[block])
            )
        return gains

    def _gains(self, points: Floats, antenna_gain: Floats, beams: Beams) -> Complexes:
        eirp, distance = self.towards(points)
        if np.isfinite(beams.width_rad).any():
            antenna_gain = antenna_gain * beams.pattern(self.positions - points[:, None], distance.T).T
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
