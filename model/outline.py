"""A room's walls, as a polygon."""

from collections.abc import Sequence

import numpy as np

from chargectl.model.arrays import Bools, Floats

_ON_THE_WALL_M = 0.005


class Outline:
    """Points are K x 2, or K x 3 with a height that is ignored."""

    def __init__(self, corners: Sequence[Sequence[float]]) -> None:
        self.corners = np.array(corners, float)
        self.walls = np.roll(self.corners, -1, axis=0) - self.corners  # from each corner to the next
        self.lengths = np.hypot(*self.walls.T)

    @property
    def is_simple(self) -> bool:
        """Whether it encloses some floor, and no two of its walls cross."""
        sides = _cross(self.walls[:, None], self.corners[None] - self.corners[:, None])
        straddles = sides * np.roll(sides, -1, axis=1) < -1e-12
        return abs(_cross(self.corners, self.walls).sum()) > 1e-9 and not (straddles & straddles.T).any()

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """K x walls: how far along each wall its nearest point is, and the distance to that point."""
        offsets = points[:, None, :2] - self.corners
        along = np.clip((offsets * self.walls).sum(axis=2) / self.lengths**2, 0, 1)
        return along * self.lengths, np.linalg.norm(offsets - along[..., None] * self.walls, axis=2)

    def clearance(self, points: Floats) -> Floats:
        """The distance to the nearest wall, which is negative outside the room."""
        offsets = points[:, None, :2] - self.corners
        spans = (offsets[..., 1] >= 0) != (offsets[..., 1] >= self.walls[:, 1])
        crossings = spans & (_cross(self.walls, offsets) * self.walls[:, 1] > 0)
        return np.asarray(np.where(crossings.sum(axis=1) % 2, 1, -1) * self.nearest(points)[1].min(axis=1))

    def excludes(self, points: Floats) -> Bools:
        return self.clearance(points) < -_ON_THE_WALL_M

    def along_walls(self, clearance_m: float, step_m: float) -> Floats:
        """Points inside the room that are that far from the walls, rounded to a centimetre."""
        points = []
        for corner, wall, length in zip(self.corners, self.walls, self.lengths, strict=True):
            along = np.append(np.arange(clearance_m, length - clearance_m, step_m), length - clearance_m)
            line, across = corner + np.outer(along / length, wall), wall[::-1] * [-1, 1] / length
            points += [line + clearance_m * across, line - clearance_m * across]
        both_sides = np.unique(np.vstack(points).round(2), axis=0)
        return np.asarray(both_sides[self.clearance(both_sides) > clearance_m - 2 * _ON_THE_WALL_M])

    def wall_ahead(self, point: Floats, heading_rad: float) -> Floats | None:
        """Where a level line from the point first meets a wall."""
        ahead, offsets = np.array([np.cos(heading_rad), np.sin(heading_rad)]), self.corners - point[:2]
        with np.errstate(divide="ignore", invalid="ignore"):  # for a wall that is parallel to the line
            distance = _cross(offsets, self.walls) / _cross(ahead, self.walls)
            along = _cross(offsets, ahead) / _cross(ahead, self.walls)
        met = distance[(distance > _ON_THE_WALL_M) & (np.abs(along - 0.5) <= 0.5 + 1e-9)]
        return point[:2] + met.min() * ahead if len(met) else None


def _cross(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])
