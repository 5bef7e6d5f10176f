"""The true energy of every sensor, as time passes and chargers switch."""

from collections.abc import Callable

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Drives, Floats, Ints
from chargectl.model.down import share_of_time_down
from chargectl.model.phase_steps import drives
from chargectl.model.radio import Model
from chargectl.sim.channels import true_model
from chargectl.sim.world import World


class Room:
    def __init__(self, testbed: Testbed, world: World, rng: np.random.Generator, now: float) -> None:
        self._testbed, self._world, self._rng = testbed, world, rng
        given, period_s = world.imperfections, testbed.control.period_s
        self._gains = None if world.gains is None else world.gains.copy()
        self._alive = ~np.isin(testbed.charger_ids, given.dead)
        self.drain_w = build.drains(testbed)  # the mean, where it comes in bursts
        if given.consumption_uw is not None:
            self.drain_w = np.full(len(self.drain_w), given.consumption_uw) / 1e6
        self._changes: list[tuple[float, Callable[[], None]]] = [
            (now + change.period * period_s, make)
            for change, make in ((given.move, self._move), (given.consumption_change, self._change_drain))
            if change
        ]
        self._changes.sort(key=lambda change: change[0])
        self.capacity = build.capacities(testbed)
        self.energy = np.zeros_like(self.capacity)
        self.peak = np.zeros_like(self.capacity)  # the most that each has held
        self._floor = build.floors(testbed)
        self.lowest = np.zeros_like(self.capacity)  # the least that each has held
        self.down_s = np.zeros_like(self.capacity)  # how long each has been below its floor, or empty
        self.on = np.zeros(len(testbed.chargers), bool)
        self.steps: Ints = np.zeros(len(testbed.chargers), int)
        self._step_counts = build.step_counts(testbed)
        self.now = now
        self.model = self._true_model()
        self._rate: Floats = np.zeros_like(self.capacity)

    @property
    def levels(self) -> Floats:
        """The most that each sensor has held, as a share of its capacity."""
        return self.peak / self.capacity

    @property
    def drive(self) -> Drives:
        return drives(self.on & self._alive, self.steps, self._step_counts)

    def advance(self, now: float) -> None:
        while self._changes and now > self._changes[0][0]:
            at, make = self._changes[0]
            self.advance(at)
            del self._changes[0]
            make()
        if now <= self.now:
            return
        seconds, self.now = now - self.now, now
        leak = self.energy * -np.expm1(-self._world.imperfections.leakage_per_hour * seconds / 3600)
        change = self._rate * seconds - self._spent(seconds) - leak
        self.down_s += seconds * share_of_time_down(self.energy, self._floor, change)
        self.energy = np.minimum(np.maximum(self.energy + change, 0), self.capacity)
        self.lowest = np.minimum(self.lowest, self.energy)
        self.peak = np.maximum(self.peak, self.energy)

    def switch(self, now: float, on: Bools, steps: Ints | None = None) -> None:
        """With no `steps`, they stay as they are."""
        self.advance(now)
        started = on & ~self.on
        if self._world.imperfections.redraw_phases and self._gains is not None and started.any():
            self._gains[started] *= np.exp(2j * np.pi * self._rng.random((started.sum(), 1)))
            self.model = self._true_model()
        self.on, self.steps = on.copy(), self.steps if steps is None else steps.copy()
        self._rate = self.model.energy(self.drive[None])[0] / self._testbed.control.charging_s

    def empty(self) -> None:
        self.energy, self.peak = np.zeros_like(self.energy), np.zeros_like(self.energy)

    def fill(self) -> None:
        self.energy, self.peak, self.lowest = self.capacity, self.capacity, self.capacity
        self.down_s = np.zeros_like(self.down_s)

    def _spent(self, seconds: float) -> Floats:
        if every_s := self._world.imperfections.burst_every_s:
            return self._rng.poisson(seconds / every_s, len(self.drain_w)) * self.drain_w * every_s
        return self.drain_w * seconds

    def _change_drain(self) -> None:
        if change := self._world.imperfections.consumption_change:
            self.drain_w = self.drain_w * change.factor

    def _move(self) -> None:
        move = self._world.imperfections.move
        if move and self._gains is not None:
            sensor = self._testbed.sensor_ids.index(move.sensor)
            moved = self._testbed.sensors[sensor].model_copy(update={"position_m": move.position_m})
            self._gains[:, sensor] = build.gains(self._testbed.model_copy(update={"sensors": [moved]}))[:, 0]
            self.model = self._true_model()
            self.switch(self.now, self.on)

    def _true_model(self) -> Model:
        if self._gains is None:
            return build.fixed_model(self._testbed, "table")
        strength = self._alive * 10 ** (self._world.imperfections.charger_gain_db / 20)
        return true_model(self._testbed, self._gains * strength[:, None], self._world.coherent)
