"""Finds all the sets of a schedule at once, by projected gradient ascent with Adam on a relaxed problem.

If each charger is on with the chance x, a sensor's mean power from the gains g is |Σ x·g|² + Σ x(1 - x)|g|².
That is three matrix products for a whole schedule, and its maxima lie where each x is 0 or 1.
"""

from typing import NamedTuple

import numpy as np

from chargectl.controller.planners.problem import Deadline
from chargectl.controller.planners.search.climbing import leading
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Coherent

# Tried on random layouts of 200 x 1,000 and 1,000 x 10,000, where halving or doubling any matters little.
_LEAST_STEPS = 20  # fewer give poor sets, so these are taken even when time is up
_MOST_STEPS = 1000  # more gain nothing
_STEP_SIZE = 0.18  # a step changes a chance by about this much
_MOMENTUM, _SMOOTHING = 0.6, 0.9  # these are Adam's β1 and β2
_PUSH = 0.3  # the last steps push each chance this hard towards 0 or 1, so that rounding changes little
_PROJECTIONS = 3  # each step is moved back towards the limits this often; the final rounding enforces them

# A step attends only to the emptiest sensors: a share of them all, but at least some number.
_ATTENDED_SHARE, _LEAST_ATTENDED = 0.25, 1000
_REVIEW_EVERY = 5  # they are chosen anew after this many steps

# A sensor's level is its share of its need, divided by that of the sensor at this quantile.
_EMPTIEST = 0.01
_MOST_LEVEL = 2.0  # levels are capped here, where a sensor's weight is as good as nil
_SHARPNESS = 8.0  # a sensor whose level is an eighth below another's counts e times as much
_HISTORY_GAIN, _HISTORY_DECAY = 0.3, 0.95  # past levels count too, so one that stays low gains weight

_TINY = 1e-30  # keeps a divisor above 0 in single precision


class _Links(NamedTuple):
    model: Coherent
    own: Floats  # |g|²

    @classmethod
    def of(cls, model: Coherent) -> "_Links":
        return cls(model, model.real**2 + model.imag**2)

    def outcome(self, chances: Floats) -> tuple[Floats, Floats, Floats]:
        """Sets x sensors: the two parts of the mean field, and the energy at the mean power."""
        real, imag = chances @ self.model.real, chances @ self.model.imag
        return real, imag, self.model.harvest(real**2 + imag**2 + (chances * (1 - chances)) @ self.own)


class Ascent:
    def __init__(self, model: Coherent, need: Floats, limits: SetLimits, start: Floats) -> None:
        """`model` is in single precision. `start` has a row of first chances for each set."""
        self._links, self._need, self._limits = _Links.of(model), need.astype(np.float32), limits
        self._chances = self._within_limits(start)
        self._velocity = np.zeros_like(self._chances)
        self._scale = np.zeros(model.chargers, np.float32)
        self._history = np.zeros(model.sensors, np.float32)
        self._level = np.zeros(model.sensors, np.float32)
        self._emptiest = 1.0

    def sets(self, deadline: Deadline) -> Bools:
        """Sets that together give even the emptiest sensors as large a share of their need as can be."""
        seconds = max(deadline.left(), _TINY)
        for step in range(_MOST_STEPS):
            by_time = min(1 - deadline.left() / seconds, step / _LEAST_STEPS)
            if (done := max(step / _MOST_STEPS, by_time)) >= 1:
                break
            if step % _REVIEW_EVERY == 0:
                sensors, links = self._most_urgent()
            self._move(self._gradient(sensors, links), step, done)
        return np.array([leading(row - 0.5, self._limits) for row in self._chances])

    def _most_urgent(self) -> tuple[Ints, _Links]:
        """The sensors that the next steps attend to. The others have weights that are as good as nil."""
        filled = self._links.outcome(self._chances)[2].sum(axis=0) / self._need
        self._emptiest = max(float(np.quantile(filled, _EMPTIEST)), float(filled.mean()) * _EMPTIEST, _TINY)
        self._level = np.minimum(filled / self._emptiest, _MOST_LEVEL)
        ranked = np.argsort(_SHARPNESS * filled / self._emptiest - self._history)
        sensors = np.sort(ranked[: max(_LEAST_ATTENDED, int(_ATTENDED_SHARE * len(ranked)))])
        return sensors, _Links.of(self._links.model.take(sensors))

    def _gradient(self, sensors: Ints, links: _Links) -> Floats:
        """The gradient of a soft minimum of these sensors' levels, as if harvests were linear in power."""
        model, chances, need = links.model, self._chances, self._need[sensors]
        real, imag, energy = links.outcome(chances)
        self._level[sensors] = np.minimum(energy.sum(axis=0) / need / self._emptiest, _MOST_LEVEL)
        self._history = _HISTORY_DECAY * self._history - _HISTORY_GAIN * self._level
        urgency = (self._history - _SHARPNESS * self._level)[sensors]
        slopes = (np.exp(urgency - urgency.max()) * model.harvesters.efficiency / need).astype(np.float32)
        slopes /= slopes.sum()
        by_field = (slopes * real) @ model.real.T + (slopes * imag) @ model.imag.T
        return np.asarray(2 * by_field + (1 - 2 * chances) * (slopes @ links.own.T))

    def _move(self, gradient: Floats, step: int, done: float) -> None:
        """Adam's step, with one scale for each charger."""
        self._velocity = _MOMENTUM * self._velocity + (1 - _MOMENTUM) * gradient
        self._scale = _SMOOTHING * self._scale + (1 - _SMOOTHING) * (gradient**2).mean(axis=0)
        typical = np.sqrt(self._scale / (1 - _SMOOTHING ** (step + 1)) + _TINY)
        change = _STEP_SIZE * self._velocity / typical
        self._chances = self._within_limits(self._chances + change + _PUSH * done**3 * (self._chances - 0.5))

    def _within_limits(self, wanted: Floats) -> Floats:
        limits = self._limits
        wanted = wanted * limits.usable
        for load, room in zip(limits.load, limits.room, strict=True):
            for _ in range(_PROJECTIONS):
                excess = np.maximum(np.clip(wanted, 0, 1) @ load - room, 0)
                if not excess.any():
                    break
                wanted -= np.outer(excess / np.maximum((wanted > 0) @ load**2, _TINY), load)
        return np.clip(wanted, 0, 1).astype(np.float32)
