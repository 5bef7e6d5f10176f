"""The true energy of every sensor, as time passes and chargers switch."""

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.radio import Additive, Coherent, Model
from chargectl.sim.world import World


class Room:
    def __init__(self, testbed: Testbed, world: World, rng: np.random.Generator, now: float) -> None:
        self._testbed, self._world, self._rng = testbed, world, rng
        self._harvesters, given = build.harvesters(testbed), world.imperfections
        self._gains = None if world.gains is None else world.gains.copy()
        self._alive = ~np.isin(testbed.charger_ids, given.dead)
        self._drain_w = build.drains(testbed) if given.consumption_uw is None else given.consumption_uw / 1e6
        self._move_at = now + given.move.period * testbed.control.period_s if given.move else np.inf
        self.capacity = build.capacities(testbed)
        self.energy = np.zeros_like(self.capacity)
        self.peak = np.zeros_like(self.capacity)  # the most that each has held
        self.on = np.zeros(len(testbed.chargers), bool)
        self.now = now
        self.model = self._true_model()
        self._rate: Floats = np.zeros_like(self.capacity)

    @property
    def levels(self) -> Floats:
        """The most that each sensor has held, as a share of its capacity."""
        return self.peak / self.capacity

    def advance(self, now: float) -> None:
        if now > self._move_at:
            self.advance(self._move_at)
            self._move()
        seconds, self.now = max(now - self.now, 0), max(now, self.now)
        leak = self.energy * -np.expm1(-self._world.imperfections.leakage_per_hour * seconds / 3600)
        self.energy = np.clip(self.energy + (self._rate - self._drain_w) * seconds - leak, 0, self.capacity)
        self.peak = np.maximum(self.peak, self.energy)

    def switch(self, now: float, on: Bools) -> None:
        self.advance(now)
        started = on & ~self.on
        if self._world.imperfections.redraw_phases and self._gains is not None and started.any():
            self._gains[started] *= np.exp(2j * np.pi * self._rng.random((started.sum(), 1)))
            self.model = self._true_model()
        self.on = on.copy()
        self._rate = self.model.energy((on & self._alive)[None])[0] / self._testbed.control.charging_s

    def empty(self) -> None:
        self.energy, self.peak = np.zeros_like(self.energy), np.zeros_like(self.energy)

    def _move(self) -> None:
        move, self._move_at = self._world.imperfections.move, np.inf
        if move and self._gains is not None:
            sensor = self._testbed.sensor_ids.index(move.sensor)
            moved = self._testbed.sensors[sensor].model_copy(update={"position_m": move.position_m})
            self._gains[:, sensor] = build.gains(self._testbed.model_copy(update={"sensors": [moved]}))[:, 0]
            self.model = self._true_model()
            self.switch(self.now, self.on)

    def _true_model(self) -> Model:
        seconds = self._testbed.control.charging_s
        if self._gains is None:
            return build.fixed_model(self._testbed, "table")
        gains = self._gains * self._alive[:, None]
        if self._world.coherent:
            return Coherent.from_gains(gains, self._harvesters, seconds)
        return Additive(np.abs(gains) ** 2, self._harvesters, seconds)
