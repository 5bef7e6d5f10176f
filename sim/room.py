"""The true energy of every sensor, as time passes and chargers switch."""

import heapq
import math
from collections.abc import Callable
from itertools import count

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Drives, Floats, Ints
from chargectl.model.down import share_of_time_down
from chargectl.model.phase_steps import drives
from chargectl.model.radio import Model, PowerModel
from chargectl.sim.channels import true_model
from chargectl.sim.world import World

_STEPS_A_PERIOD = 10  # Where a sensor's behaviour hangs on its voltage, time passes in steps this fine.
_PEOPLE_MOVE_EVERY_S = 300.0  # on average


class Room:
    """Energies are as a sensor would report them, which is by its store's label."""

    def __init__(self, testbed: Testbed, world: World, rng: np.random.Generator, now: float) -> None:
        self._testbed, self._world, self._rng, self.now = testbed, world, rng, now
        self._given = given = world.imperfections
        self._gains = None if world.gains is None else world.gains.copy()
        self._shadows: Floats | float = 1.0  # what people multiply each link's amplitude by
        self._alive, self._has_mains = ~np.isin(testbed.charger_ids, given.dead), True
        self.drain_w = build.drains(testbed)  # the mean, where it comes in bursts
        if given.consumption_uw is not None:
            self.drain_w = np.full(len(self.drain_w), given.consumption_uw) / 1e6
        self.capacity, self._floor = build.capacities(testbed), build.floors(testbed)
        self._size: Floats | float = 1.0  # of each store, over its label
        if given.store_spread:
            self._size = 1 + given.store_spread * rng.uniform(-1, 1, len(self.capacity))
        self.on = np.zeros(len(testbed.chargers), bool)
        self.steps: Ints = np.zeros(len(testbed.chargers), int)
        self._step_counts = build.step_counts(testbed)
        self.model = self._true_model()
        # A store whose max_v is stated can be charged that far, and any other only by the overshoot.
        stated_j = [sensor.most_j if sensor.max_v else 0 for sensor in testbed.sensors]
        self._most_j = np.maximum(self.capacity * (1 + given.overshoot), stated_j)
        self._rate: Floats = np.zeros_like(self.capacity)
        self._changes: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = count()
        self._schedule_changes()
        self.empty()

    @property
    def levels(self) -> Floats:
        """The most that each sensor has held, as a share of its capacity."""
        return self.peak / self.capacity

    @property
    def drive(self) -> Drives:
        return drives(self.on & self._alive & self._has_mains, self.steps, self._step_counts)

    def empty(self) -> None:
        self.start_with(np.zeros_like(self.capacity))

    def fill(self) -> None:
        self.start_with(self.capacity)

    def advance(self, now: float) -> None:
        while self._changes and now > self._changes[0][0]:
            at, _, make = heapq.heappop(self._changes)
            self._pass_time(at)
            make()
            self.model = self._true_model()
            self._update_rate()
        self._pass_time(now)

    def switch(self, now: float, on: Bools, steps: Ints | None = None) -> None:
        """With no `steps`, they stay as they are."""
        self.advance(now)
        if (on == self.on).all() and (steps is None or (steps == self.steps).all()):
            return
        started = on & ~self.on
        if self._given.redraw_phases and self._gains is not None and started.any():
            self._gains[started] *= np.exp(2j * np.pi * self._rng.random((started.sum(), 1)))
            self.model = self._true_model()
        self.on, self.steps = on.copy(), self.steps if steps is None else steps.copy()
        self._update_rate()

    def start_with(self, energy: Floats) -> None:
        self.energy: Floats = energy
        self.peak = self.lowest = energy  # the most and the least that each has held since
        self.down_s = np.zeros_like(energy)
        self.awake: Bools = (energy >= self.capacity) | (not self._given.brown_out)
        self.has_been_up: Bools = self.awake & (energy > self._floor)

    def _update_rate(self) -> None:
        self._rate = self.model.energy(self.drive[None])[0] / self._testbed.control.charging_s

    def _pass_time(self, now: float) -> None:
        if (seconds := now - self.now) <= 0:
            return
        self.now, steps = now, 1
        if self._given.brown_out or self._given.threshold_rise_db:
            steps = math.ceil(_STEPS_A_PERIOD * seconds / self._testbed.control.period_s)
        for _ in range(steps):
            self._step(seconds / steps)

    def _step(self, seconds: float) -> None:
        change = (self._harvest_w() * seconds - self._spent(seconds) * self.awake) / self._size
        if leakage := self._given.leakage_per_hour:
            change += self.energy * np.expm1(-leakage * seconds / 3600)
        after = self.energy + change
        if not (self.awake & (np.minimum(self.energy, after) > self._floor)).all():
            self.down_s += seconds * np.where(
                self.awake, share_of_time_down(self.energy, self._floor, change), 1
            )
        self.energy = np.minimum(np.maximum(after, 0), self._most_j)
        self.lowest, self.peak = np.minimum(self.lowest, self.energy), np.maximum(self.peak, self.energy)
        if self._given.brown_out:
            self.awake = np.where(self.awake, self.energy > self._floor, self.energy >= self.capacity)
        if self._given.start_empty:  # The time until a sensor is first up does not count against it.
            first = self.awake & (self.energy > self._floor) & ~self.has_been_up
            self.down_s[first], self.lowest[first] = 0, self.energy[first]
            self.has_been_up = self.has_been_up | first

    def _harvest_w(self) -> Floats:
        """A real harvester gets nothing from the power below its threshold, which rises with its voltage."""
        if not (rise_db := self._given.threshold_rise_db) or not isinstance(self.model, PowerModel):
            return self._rate
        harvesters, voltage = self.model.harvesters, np.sqrt(self.energy / self.capacity)
        threshold_w = harvesters.threshold_w * 10 ** ((rise_db[0] + (rise_db[1] - rise_db[0]) * voltage) / 10)
        return np.maximum(self._rate - harvesters.output_w(threshold_w), 0)

    def _spent(self, seconds: float) -> Floats:
        if every_s := self._given.burst_every_s:
            return self._rng.poisson(seconds / every_s, len(self.drain_w)) * self.drain_w * every_s
        return self.drain_w * seconds

    def _schedule_changes(self) -> None:
        given, period_s = self._given, self._testbed.control.period_s
        if given.move:
            self._after(given.move.period * period_s, self._move)
        if given.consumption_change:
            self._after(given.consumption_change.period * period_s, self._change_drain)
        if outage := given.outage:
            for period in (outage.period, outage.period + outage.periods):
                self._after(period * period_s, self._toggle_mains)
        if given.people_db:
            self._after(self._rng.exponential(_PEOPLE_MOVE_EVERY_S), self._move_people)

    def _after(self, seconds: float, change: Callable[[], None]) -> None:
        heapq.heappush(self._changes, (self.now + seconds, next(self._numbers), change))

    def _toggle_mains(self) -> None:
        self._has_mains = not self._has_mains

    def _move_people(self) -> None:
        self._shadows = 10 ** (
            self._rng.normal(0, self._given.people_db, (len(self.on), len(self.energy))) / 20
        )
        self._after(self._rng.exponential(_PEOPLE_MOVE_EVERY_S), self._move_people)

    def _change_drain(self) -> None:
        if change := self._given.consumption_change:
            self.drain_w = self.drain_w * change.factor

    def _move(self) -> None:
        if (move := self._given.move) and self._gains is not None:
            sensor = self._testbed.sensor_ids.index(move.sensor)
            moved = self._testbed.sensors[sensor].model_copy(update={"position_m": move.position_m})
            self._gains[:, sensor] = build.gains(self._testbed.model_copy(update={"sensors": [moved]}))[:, 0]

    def _true_model(self) -> Model:
        if self._gains is None:
            return build.fixed_model(self._testbed, "table")
        strength = self._alive * 10 ** (self._given.charger_gain_db / 20)
        return true_model(
            self._testbed, self._gains * strength[:, None] * self._shadows, self._world.coherent
        )
