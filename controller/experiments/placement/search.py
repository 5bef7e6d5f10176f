"""The search for a placement: coordinate descent over the chargers' poses, in an iterated local search.

Powers are taken to add, so it never counts on a fringe of interference. With everything on, each sensor then
has a load of its own, and the search lowers the highest, by way of a p-norm of them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.experiments.placement.poses import Poses
from chargectl.model import build
from chargectl.model.arrays import Floats, Ints
from chargectl.model.harvest import Harvesters

_SOFT_NORM, _SHARP_NORM = 8, 40  # a descent first lowers all the high loads, and then nearly only the highest
_FAINT = 1e-4  # RF below the threshold counts with this efficiency, which leads the search towards a sensor
_OVER_EXPOSURE = 50.0  # the cost of going over an exposure limit, for each share of its field
_CROWDED = 1e9  # the cost of standing too near another charger
_SAMPLED_EVERY = 101  # a prime, so that the sample has all headings
_EXPOSURE_ROOM = 0.999
_SHAKEN = 2  # so many chargers are taken out and put back, to leave a local optimum
_RESTART_EVERY = 8  # every so many tries, all of them are

Choice = list[int | None]  # each charger's pose, or None while it is taken out


class Found(NamedTuple):
    cost: float
    choice: Choice


class Search:
    def __init__(
        self, testbed: Testbed, harvesters: Harvesters, poses: Sequence[Poses], spacing_m: float
    ) -> None:
        """`poses` are each charger's. They stand at least `spacing_m` apart."""
        self._poses, self._spacing_m, self._harvesters = poses, spacing_m, harvesters
        control = testbed.control
        drains_w = build.drains(testbed) * control.period_s / control.charging_s
        sustains = control.goal == "sustain" and drains_w.any()
        self._need = drains_w if sustains else build.capacities(testbed)
        self._lost_w = np.zeros_like(drains_w) if sustains else drains_w
        # Where max_on keeps some chargers off, groups of them take turns.
        most_on = min(
            [
                testbed.limits.max_on or len(poses),
                *filter(None, (b.max_on for b in testbed.boards if len(testbed.boards) == 1)),
            ]
        )
        self._turns = -(-len(poses) // most_on)
        self._gains_from_w = self._harvesters.input_w(self._lost_w)
        self._faint_up_to_w = np.maximum(self._gains_from_w, 1e-6)
        self._moves = 0

    def run(
        self, start: Choice, moves: float, rng: np.random.Generator, tell: Callable[[float], None]
    ) -> Choice:
        """It descends from `start` at least once, and goes on until it has looked for that many moves."""
        best, tries, count = self._descend(start), 0, len(start)
        while self._moves < moves and count > 1:
            tell(self._moves / moves)
            tries += 1
            shaken = rng.permutation(count)[: _SHAKEN if tries % _RESTART_EVERY else count]
            trial = [None if number in shaken else pose for number, pose in enumerate(best.choice)]
            trial[shaken[0]] = int(rng.integers(len(self._poses[shaken[0]].positions)))
            best = min(best, self._descend(trial, last=shaken[0]), key=lambda found: found.cost)
        return best.choice

    def _completed(self, choice: Choice) -> Choice:
        """Each charger that has no pose gets the best, with the others left where they are."""
        choice = list(choice)
        for number in [number for number, pose in enumerate(choice) if pose is None]:
            choice[number] = self._best_pose(choice, number, _SOFT_NORM)[0]
        return choice

    def _descend(self, choice: Choice, last: int = -1) -> Found:
        choice, count, cost = self._completed(choice), len(choice), np.inf
        for norm in (_SOFT_NORM, _SHARP_NORM):
            unmoved = 0
            while unmoved < count:
                last = (last + 1) % count
                pose, cost = self._best_pose(choice, last, norm)
                choice[last], unmoved = pose, unmoved + 1 if pose == choice[last] else 1
        return Found(cost, choice)

    def _best_pose(self, choice: Choice, moved: int, norm: float) -> tuple[int, float]:
        """One charger's best pose, and its cost: the logarithm of the p-norm of the loads, plus penalties."""
        self._moves += 1
        own, turn = self._poses[moved], moved % self._turns
        turns_w, exposure, others = np.zeros((self._turns, len(self._need))), 0.0, []
        for number, (poses, pose) in enumerate(zip(self._poses, choice, strict=True)):
            if number != moved and pose is not None:
                turns_w[number % self._turns] += poses.power_w[:, pose]
                exposure = exposure + poses.exposure[pose]
                others.append(poses.positions[pose])
        harvests_w = self._harvesters.output_w(turns_w)
        other_turns_w = harvests_w.sum(axis=0) - harvests_w[turn]

        def costs(rows: Ints) -> Floats:
            power_w = own.power_w[:, rows].T
            harvest_w = (self._harvesters.output_w(power_w + turns_w[turn]) + other_turns_w) / self._turns
            faint_w = _FAINT * np.minimum(power_w + turns_w.sum(axis=0), self._faint_up_to_w) + 1e-30
            loads = self._need / (np.maximum(harvest_w - self._lost_w, 0) + faint_w)
            highest = loads.max(axis=1)
            shares = np.maximum(loads / highest[:, None], 1e-3)
            excess = np.maximum(own.exposure[rows] + exposure - _EXPOSURE_ROOM, 0).sum(axis=1)
            distances = np.linalg.norm(own.positions[rows, None] - np.reshape(others, (-1, 3)), axis=2)
            penalties = _OVER_EXPOSURE * (excess + (excess > 0)) + _CROWDED * (
                distances < self._spacing_m - 1e-6
            ).sum(axis=1)
            return np.asarray(np.log(highest) + np.log((shares**norm).sum(axis=1)) / norm + penalties)

        # No load exceeds the norm. So a few poses give a bound, which rules most of the others out at once.
        few = np.r_[choice[moved] or 0, : len(own.positions) : _SAMPLED_EVERY]
        few_costs = costs(few)
        gain_w = self._need * np.exp(-few_costs.min())
        least_w = gain_w - _FAINT * self._faint_up_to_w
        needed_w = (least_w + self._lost_w) * self._turns - other_turns_w
        from_it_w = (self._harvesters.input_w(needed_w) - turns_w[turn]) * (least_w > 0) * (needed_w > 0)
        faintly_w = np.minimum(0.999 * gain_w / _FAINT, self._gains_from_w) - turns_w.sum(axis=0)
        from_it_w = np.maximum(from_it_w, faintly_w)  # the bound for a sensor that is out of reach
        needy = np.flatnonzero(from_it_w > 0)
        rest = np.flatnonzero((own.power_w[needy] >= from_it_w[needy, None]).all(axis=0))
        rows, every = np.r_[few, rest], np.r_[few_costs, costs(rest)]
        best = 0 if every[0] <= every.min() + 1e-9 else every.argmin()
        return int(rows[best]), float(every[best])
