"""The poses that a charger may take: where it may stand, and where it may point from there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Charger, Testbed
from chargectl.model import build
from chargectl.model.arrays import Floats
from chargectl.model.geometry import Beams, Transmitters

WALL_CLEARANCE_M = 0.3
SPACING_M = 0.3  # a charger keeps this far from sensors and other chargers, unless the user lists the spots
_FINEST_STEP_M = 0.1
# Beyond so many poses, or poses times sensors, the spots are spaced more widely.
_MOST_POSES, _MOST_LINKS = 50_000, 400_000
_FLOOR_MARGIN_M = 1.0  # with no outline, chargers may stand this far beyond the outermost sensors
_HEADINGS_IN_A_BEAM = 12
_LEVEL_M = 0.75  # a charger that is further above or below the sensors than this is tilted too
_TILT_STEP_DEG = 15


@dataclass(frozen=True)
class Site:
    """Where the user allows chargers. By default that is along the walls, or anywhere if there are none."""

    anywhere: bool = False
    aim_only: bool = False
    spots: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True)
class Poses:
    """K poses of one kind of charger, and what each would do."""

    positions: Floats  # K x 3
    heading_deg: Floats
    tilt_deg: Floats
    power_w: Floats  # M x K: the RF power at each sensor
    exposure: Floats  # K x exposure points: the field there, as a share of the limit's

    @classmethod
    def of(cls, testbed: Testbed, charger: Charger, site: Site, most_links: float = _MOST_LINKS) -> Self:
        sensors = build.positions(testbed.sensors)
        level_m = float(np.median(sensors[:, 2]))
        height_m = build.positions([charger])[0, 2] if charger.position_m else level_m
        step_deg = np.clip((charger.beam_deg or 0) // _HEADINGS_IN_A_BEAM, 1, 10)
        headings = np.arange(0, 360, step_deg) if charger.beam_deg else np.zeros(1)
        most_poses = min(most_links / len(sensors), _MOST_POSES)
        spots = _spots(testbed, charger, site, height_m, most_poses / len(headings))
        if not site.aim_only and not site.spots:
            for sensor in sensors:
                spots = spots[np.linalg.norm(spots - sensor, axis=1) >= SPACING_M]
        if not len(spots):
            raise InputError(
                f"No place in this room is {WALL_CLEARANCE_M} m from the walls and the sensors. Check that "
                "outline_m is in metres, or list the places with --spots."
            )
        tilted = np.array(
            [(*spot, tilt) for spot in spots.tolist() for tilt in _tilts(charger, spot[2] - level_m)]
        )
        poses, heading = np.repeat(tilted, len(headings), axis=0), np.tile(headings, len(tilted))
        positions, tilt = poses[:, :3], poses[:, 3]
        transmitters: Transmitters = replace(
            build.transmitters(testbed),
            positions=positions,
            eirp_w=np.full(len(poses), charger.eirp_w),
            phase_rad=np.zeros(len(poses)),
            beams=Beams.of(np.full(len(poses), charger.beam_deg or np.inf), heading, tilt),
        )
        loads = [load for _, _, load in build.exposure_loads(testbed, transmitters)]
        power_w = np.ascontiguousarray(np.abs(build.gains(testbed, transmitters)).T ** 2)
        return cls(positions, heading, tilt, power_w, np.reshape(loads, (-1, len(poses))).T)

    def taken_by(self, charger: Charger, pose: int, *, has_height: bool) -> Charger:
        position = self.positions[pose].round(3).tolist()
        changes: dict[str, object] = {"position_m": position if has_height or position[2] else position[:2]}
        if charger.beam_deg:
            changes |= {"heading_deg": int(self.heading_deg[pose]), "tilt_deg": float(self.tilt_deg[pose])}
        return charger.model_copy(update=changes)


def _spots(testbed: Testbed, charger: Charger, site: Site, height_m: float, most: float) -> Floats:
    if site.aim_only:
        return build.positions([charger])
    if site.spots:
        return np.array([[*spot, height_m][:3] for spot in site.spots])
    outline = testbed.outline
    if outline and not site.anywhere:
        flat = outline.along_walls(WALL_CLEARANCE_M, _rounded_step(outline.lengths.sum() / most))
    else:
        around = outline.corners if outline else build.positions(testbed.sensors)[:, :2]
        margin_m = -WALL_CLEARANCE_M if outline else _FLOOR_MARGIN_M
        low, high = around.min(axis=0) - margin_m, around.max(axis=0) + margin_m
        step_m = _rounded_step(np.sqrt(np.prod(high - low) / most))
        grid = np.meshgrid(
            *(np.arange(start, end + 1e-9, step_m) for start, end in zip(low, high, strict=True))
        )
        flat = np.stack(grid, axis=2).reshape(-1, 2).round(2)
        if outline:
            flat = flat[outline.clearance(flat) > WALL_CLEARANCE_M - 0.01]
        else:  # sensors may be so far apart that a grid has no point near some of them
            flat = np.vstack([flat, (around + _FLOOR_MARGIN_M / 2).round(2)])
    return np.column_stack([flat, np.full(len(flat), height_m)])


def _rounded_step(least_m: float) -> float:
    return float(np.ceil(least_m / _FINEST_STEP_M) * _FINEST_STEP_M)


def _tilts(charger: Charger, above_sensors_m: float) -> Floats:
    if not charger.beam_deg or abs(above_sensors_m) <= _LEVEL_M:
        return np.array([charger.tilt_deg])
    return np.asarray(np.arange(0, 91, _TILT_STEP_DEG) * -np.sign(above_sensors_m) + 0.0)
