"""Placing a testbed's chargers: a given number of them, or the fewest that are safe."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations, count

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.presets import inherit
from chargectl.config.schema import MAX_CHARGERS, Charger, Testbed, Transmitter
from chargectl.controller.experiments.forecast import real_harvesters
from chargectl.controller.experiments.placement.poses import SPACING_M, Poses, Site
from chargectl.controller.experiments.placement.search import Choice, Search
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.harvest import Harvesters

# A placement is safe if it would still serve every sensor in a poor room, as `poor_harvesters` describes it.
_WEAKER_DB, _P2110B_SHORTFALL_DB = 3.0, 8.5
_MOVES_FOR_EACH_CHARGER, _MOST_MOVES = 400, 5000
_TRYING_SHARE = 0.1  # each number of chargers is tried with this share of the work
_PATIENCE, _PROGRESS = 3, 0.8  # it stops once so many more chargers leave this share of the shortfall
_MOST_LINKS = 5000  # chargers times sensors; beyond this, the search would take minutes
_SENSORS_IN_A_BLOCK, _LINKS_IN_A_BLOCK = 256, 100_000  # a large floor is covered block by block, and coarsely

OnProgress = Callable[[float, str], None]


class Placer:
    def __init__(
        self, testbed: Testbed, site: Site, seed: int = 0, tell: OnProgress = lambda *_: None
    ) -> None:
        if unplaced := [s.id for s in testbed.sensors if not s.position_m]:
            raise InputError(
                f'The sensor "{unplaced[0]}" has no position_m, and placing needs every one. Add it.'
            )
        if site.aim_only and not (
            testbed.chargers and testbed.placed and any(c.beam_deg for c in testbed.chargers)
        ):
            raise InputError("--aim-only needs chargers that each have a position_m, and a beam_deg to aim.")
        self._testbed, self._site, self._tell = testbed, site, tell
        self._harvesters = build.harvesters(testbed)
        self._rng, self._poses = np.random.default_rng(seed), dict[object, Poses]()
        self._spacing_m = 0.0 if site.aim_only else 0.01 if site.spots else SPACING_M

    def place(self, number: int, share_of_work: float = 1.0, start: Choice | None = None) -> Testbed:
        """The file's first chargers are kept, and any more are like its last."""
        if number > (most := self._most_by_size) or number > (most := self._most):
            raise InputError(
                f"There is room to place {most} chargers at most, not {number}. "
                + (
                    "List more spots."
                    if self._site.spots
                    else "Place fewer, or split the testbed into rooms."
                )
            )
        poses = list(map(self._poses_of, chargers := self._chargers(number)))
        self._choice = Search(self._testbed, self._harvesters, poses, self._spacing_m).run(
            start or [None] * number,
            share_of_work * min(_MOVES_FOR_EACH_CHARGER * number, _MOST_MOVES),
            self._rng,
            lambda share: self._tell(share, f"{number} chargers"),
        )
        return self._with(chargers, poses, self._near_their_old_places(chargers, poses, self._choice))

    def fewest(self) -> Testbed:
        """If no number is safe, the one that serves the most sensors."""
        self._harvesters = poor_harvesters(self._testbed)
        best, best_choice = self.place(1, _TRYING_SHARE), self._choice
        for number in range(2, self._most + 1):
            if not unsafe_sensors(best) or number > min(
                len(best.chargers) + _PATIENCE, 2 * len(best.sensors) + 2
            ):
                break
            tried = self.place(number, _TRYING_SHARE / number, [*self._choice, None])
            if _is_better(tried, than=best):
                best, best_choice = tried, self._choice
        polished = self.place(len(best.chargers), start=best_choice)
        return best if unsafe_sensors(polished) and not unsafe_sensors(best) else polished

    def roughly(self) -> Testbed:
        """A greedy cover: it adds the charger that helps most until the sensors are safe. It is quick."""
        whole, placed = self._testbed, list[Charger]()
        like, control = self._chargers(1)[0], whole.control
        for sensors in _blocks(whole, np.arange(len(whole.sensors))):
            block = whole.model_copy(update={"sensors": [whole.sensors[n] for n in sensors]})
            poses = Poses.of(block, like, self._site, _LINKS_IN_A_BLOCK)
            needed_w = poor_harvesters(block).input_w(
                build.drains(block) * control.period_s / control.charging_s
            )
            shares, met = poses.power_w.T / (needed_w + 1e-12), np.zeros(len(sensors))
            for _ in range(min(2 * len(sensors), MAX_CHARGERS - len(placed))):
                if (met > 1).all():
                    break
                pose = int((np.minimum(met + shares, 1.001) ** 2).sum(axis=1).argmax())
                met += shares[pose]
                shares[np.linalg.norm(poses.positions - poses.positions[pose], axis=1) < SPACING_M] = 0
                placed.append(
                    poses.taken_by(like, pose, has_height=False).model_copy(
                        update={"id": f"c{len(placed) + 1}"}
                    )
                )
        return whole.model_copy(update={"chargers": placed})

    def _chargers(self, number: int) -> list[Charger]:
        testbed = self._testbed
        names = (
            name for n in count(len(testbed.chargers) + 1) if (name := f"c{n}") not in testbed.charger_ids
        )
        like = (
            testbed.chargers or inherit(testbed.model_copy(update={"chargers": [Charger(id="c1")]})).chargers
        )[-1]
        if like.eirp_w is None:
            raise InputError("The chargers' power is not known. Give [transmitter] an eirp_w or a preset.")
        radio = Charger(id="new", **like.model_dump(include={*Transmitter.model_fields, "position_m"}))
        added = (radio.model_copy(update={"id": next(names)}) for _ in range(number - len(testbed.chargers)))
        return [*testbed.chargers[:number], *added]

    def _poses_of(self, charger: Charger) -> Poses:
        """Chargers of one kind and height share their poses."""
        place = (charger.position_m or [])[0 if self._site.aim_only else 2 :]
        kind = charger.eirp_w, charger.beam_deg, charger.tilt_deg, charger.position_m is None, *place
        if kind not in self._poses:
            self._poses[kind] = Poses.of(self._testbed, charger, self._site)
        return self._poses[kind]

    @property
    def _most_by_size(self) -> int:
        """This needs no poses, which take long to make for a large room."""
        is_free = not (self._site.aim_only or self._site.spots)
        return max(1, _MOST_LINKS // len(self._testbed.sensors)) if is_free else MAX_CHARGERS

    @cached_property
    def _most(self) -> int:
        """Each charger can keep the others off the spots on both its sides."""
        if self._site.aim_only or self._site.spots:
            return len(set(self._site.spots)) or len(self._testbed.chargers)
        spots = self._poses_of(self._chargers(1)[0]).positions
        cells = len(np.unique((spots[:, :2] / (3 * SPACING_M)).round() @ [1, 1j]))
        return max(1, min(cells, self._most_by_size, MAX_CHARGERS))

    def _near_their_old_places(self, chargers: list[Charger], poses: list[Poses], choice: Choice) -> Choice:
        """Like chargers swap poses while that shortens their moves, so that a name like "west" stays apt."""
        choice, old = list(choice), np.nan_to_num(build.positions(chargers))

        def move(number: int, pose: int | None) -> float:
            return float(((poses[number].positions[pose] - old[number]) ** 2).sum())

        for _ in range(len(choice) * (self._testbed.limits.max_on is None)):
            for a, b in combinations(range(len(choice)), 2):
                if poses[a] is poses[b] and move(a, choice[b]) + move(b, choice[a]) < move(
                    a, choice[a]
                ) + move(b, choice[b]):
                    choice[a], choice[b] = choice[b], choice[a]
        return choice

    def _with(self, chargers: list[Charger], poses: list[Poses], choice: Choice) -> Testbed:
        placed = [
            own.taken_by(charger, pose, has_height=len(charger.position_m or ()) == 3)
            for charger, own, pose in zip(chargers, poses, choice, strict=True)
            if pose is not None
        ]
        return self._testbed.model_copy(update={"chargers": placed})


def poor_harvesters(testbed: Testbed) -> Harvesters:
    """The harvesters as they do in a poor room: it is weaker, and a P2110B falls short of its data sheet."""
    return real_harvesters(testbed, _P2110B_SHORTFALL_DB).behind(10 ** (_WEAKER_DB / 10))


def unsafe_sensors(testbed: Testbed) -> list[str]:
    return [testbed.sensors[number].id for number in np.flatnonzero(_shortfalls(testbed) >= 1)]


def _is_better(tried: Testbed, than: Testbed) -> bool:
    new, old = _shortfalls(tried), _shortfalls(than)
    return bool((new >= 1).sum() < (old >= 1).sum() or new.max() < _PROGRESS * old.max())


def _shortfalls(testbed: Testbed) -> Floats:
    """The RF power that each sensor needs in a poor room, over what it gets with the powers added.

    Where the limits keep some chargers off, groups of them take turns, and a sensor counts on its best turn.
    """
    control, limits = testbed.control, build.set_limits(testbed)
    turns, left = list[Bools](), limits.addable(np.zeros(len(testbed.chargers), bool))
    while left.any() or not turns:
        turns.append(limits.trim(left, np.zeros(len(left))))
        left = left & ~turns[-1]
    power_w = (np.array(turns) @ np.abs(build.gains(testbed)) ** 2).max(axis=0)
    uses_w = build.drains(testbed) * len(turns) * control.period_s / control.charging_s
    return np.asarray((poor_harvesters(testbed).input_w(uses_w) + 1e-12) / (power_w + 1e-30))


def _blocks(testbed: Testbed, sensors: Ints) -> Iterator[Ints]:
    """Halves the sensors across their longer side, until each part is small."""
    if len(sensors) <= _SENSORS_IN_A_BLOCK:
        yield sensors
        return
    places = build.positions([testbed.sensors[number] for number in sensors])
    for half in np.array_split(sensors[places[:, np.ptp(places, axis=0).argmax()].argsort()], 2):
        yield from _blocks(testbed, half)
