"""A guided measurement of the room. It only proposes sets, so the core still enforces every limit."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.messages import Grounds, Proposal, Situation
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.policy.waking import Waking
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.interference import judge
from chargectl.model.learning.learner import Learner
from chargectl.model.learning.memory import SLOTS
from chargectl.model.radio import Additive, Coherent

_REPEATED_PAIRS = 5  # these are measured again, each after a period with everything off
_SHORTEST_PULSE_S = 0.3
# By default the pulse is such that all trials together fill this share of the sensors to at most this level.
_UNFILLED_SHARE, _HIGHEST_LEVEL = 0.6, 0.7
_LEAST_PULSE_SHARE = 0.1  # the default pulse is at least this share of the charging time
_TELLING_SD = 5  # a gain under this many standard deviations of a reading is mostly noise
_FITS = 0.25  # the largest relative error of a model that is said to predict the room
_DRAINING_S = 600.0  # Sensors that are full are given this long to make room, if they use anything.
_PATIENCE_PERIODS = 5  # a trial that the limits forbid for longer is left out


def trials(testbed: Testbed, pairs: int | None = None) -> list[Bools]:
    """Single chargers, then the pairs that overlap most, then the best of those again after an off."""
    count, limits = len(testbed.chargers), build.set_limits(testbed)
    single = np.eye(count, dtype=bool)
    both = list(islice(_overlapping_pairs(testbed), max(count, 3) if pairs is None else pairs))
    again = [
        on for pair in (both * _REPEATED_PAIRS)[:_REPEATED_PAIRS] for on in (np.zeros(count, bool), pair)
    ]
    return [*(on for on in single if limits.permits(on)), *both, *again]


def _overlapping_pairs(testbed: Testbed) -> Iterator[Bools]:
    """The permitted pairs, by how much the weaker of the two gives their best sensor."""
    amplitude, limits = np.nan_to_num(np.abs(build.gains(testbed)), nan=1.0), build.set_limits(testbed)
    single = np.eye(len(amplitude), dtype=bool)
    fits = np.array([limits.addable(on) & limits.permits(on) for on in single])
    first, second = np.nonzero(np.triu(fits, 1))
    overlap = np.array([np.minimum(own, amplitude).max(axis=1) for own in amplitude.astype(np.float32)])
    return (
        single[first[n]] | single[second[n]] for n in np.lexsort((second - first, -overlap[first, second]))
    )


def for_calibration(testbed: Testbed, sets: list[Bools], pulse_s: float | None) -> Testbed:
    """A full sensor measures nothing, so by default each set is on for only part of its period."""
    control = testbed.control
    if pulse_s is None:
        pulse_s = control.charging_s
        if testbed.placed and sets:
            total_j = build.fixed_model(testbed, "additive").energy(np.array(sets)).sum(axis=0)
            level = np.quantile(total_j / build.capacities(testbed), _UNFILLED_SHARE)
            pulse_s *= float(np.clip(_HIGHEST_LEVEL / max(level, 1e-9), _LEAST_PULSE_SHARE, 1))
        pulse_s = max(pulse_s, _SHORTEST_PULSE_S)
    changes = {
        "quiet_s": control.period_s - min(pulse_s, control.charging_s),
        "goal": "fill",
        "planner": "wgp",
        "recharge_below": 0.9,
    }
    control = control.model_copy(update=changes | {"patience_periods": 10**9})
    return testbed.model_copy(
        update={"control": control, "radio": testbed.radio.model_copy(update={"model": "learned"})}
    )


class Waker(Policy):
    """Wakes the nodes that are dark, and charges for nobody else."""

    def __init__(self, testbed: Testbed) -> None:
        super().__init__(testbed)
        self._waking = Waking(testbed, 0)

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        nothing = Proposal(on=np.zeros_like(request.situation.on), by="calibrate", periods_left=0)
        return self._waking.propose(request, may_vary=True) or nothing

    def finished(self, core: Core, now: float) -> bool:
        return bool(core.stopped or core.interlock.bursts.fruitless or not core.interlock.dark(now).any())


class Calibrator(Policy):
    def __init__(self, testbed: Testbed, sets: list[Bools]) -> None:
        super().__init__(testbed)
        self.left, self.measured = deque(sets), list[Bools]()
        self._tried, self._waited, self._idle, self.ran = False, 0, 0, 0

    def propose(self, request: PlanRequest, deadline: Deadline) -> Proposal:
        situation = request.situation
        on = self.left[0] if self.left else np.zeros_like(situation.on)
        on = on & (not (on & situation.availability.resting).any()) & bool(situation.limits.permits(on))
        return Proposal(
            on=on,
            by="calibrate",
            grounds=Grounds.SENSORS_ASK if situation.asking.any() else Grounds.WAKING,
            knowledge=request.knowledge,
            periods_left=len(self.left),
        )

    def study(self, situation: Situation) -> PlanRequest:
        """A trial is over once it has been the set of a period. None is used up while the room is closed."""
        is_closed = any(gap.begins <= 0 and gap.chargers.all() for gap in situation.availability.gaps)
        if self.left and self._tried and not is_closed:
            ran = np.array_equal(situation.on, self.left[0])
            self._waited = 0 if ran else self._waited + (not situation.limits.permits(self.left[0]))
            if ran or self._waited > _PATIENCE_PERIODS:
                trial, self.ran = self.left.popleft(), self.ran + ran
                if ran and trial.any():
                    self.measured.append(trial)
        self._tried = True
        return super().study(situation)

    def finished(self, core: Core, now: float) -> bool:
        """The run ends two periods after the last trial, so that its readings can arrive.

        It ends early after a stop, or if no sensor asks for energy, since a full sensor measures nothing.
        """
        estimates = core.estimates
        hopeless = not core.asking(now).any() and (
            estimates.fresh(now).any() or now - core.started_at > 2 * estimates.stale_after_s.max()
        )
        hopeless &= (
            not estimates.consumption.drain_w.any()
            or now - core.started_at > _DRAINING_S * estimates.seen.any()
        )
        hopeless &= not core.interlock.closures.chargers(now).all()
        over = not self.left or (hopeless and not core.interlock.may_wake(now, core.period)) or core.stopped
        self._idle = self._idle + 1 if over else 0
        return self._idle > 2


@dataclass(frozen=True)
class CalibrationResult:
    verdict: str  # interfere, add, unstable or undecided
    sure: bool
    observations: int
    eq2_error: float | None  # the typical relative error of each prediction
    additive_error: float | None
    eq2_predicts: bool | None  # whether Eq. 2, with the file's positions and phases, is right about the pairs
    mistimed: bool  # the readings' times are too uncertain for pulses of this length


def findings(testbed: Testbed, learner: Learner, had_backlog: bool = False) -> CalibrationResult:
    """`had_backlog` says that some readings were passed over, since they had waited too long for us."""
    if not learner.observations:
        return CalibrationResult("undecided", False, 0, None, None, None, had_backlog)
    learner.refit_all(settled=True)  # as `ctl room` will, so that the two agree
    verdict, errors = judge(learner), list[float | None]([None, None])
    if testbed.placed:
        gains, harvesters = build.gains(testbed), learner.harvesters
        models = Coherent.from_gains(gains, harvesters, 1.0), Additive(np.abs(gains) ** 2, harvesters, 1.0)
        errors = [_error(learner, model) for model in models]
    mistimed = verdict.mistimed or (had_backlog and verdict.kind == "undecided")
    eq2, added = errors
    is_known = eq2 is not None and added is not None and verdict.kind != "undecided"
    predicts = bool(verdict.kind == "interfere" and eq2 is not None and eq2 < _FITS) if is_known else None
    return CalibrationResult(verdict.kind, verdict.sure, learner.observations, eq2, added, predicts, mistimed)


def _error(learner: Learner, per_second: Coherent | Additive) -> float | None:
    """The model's relative error over the observations with several chargers on, where models differ."""
    memory, wrong, total = learner.memory, 0.0, 0.0
    harvested_j = learner.harvested_j
    for sensor in range(len(memory.gain)):
        sets = memory.drives_of(sensor)
        rates: Floats = (
            per_second.take(np.array([sensor])).energy(sets.reshape(-1, memory.chargers)).reshape(SLOTS, -1)
        )
        used = (
            (memory.stamp[sensor] > 0) & ~memory.filled[sensor] & (np.count_nonzero(sets[:, 0], axis=1) > 1)
        )
        expected = (rates * memory.seconds[sensor]).sum(axis=1)[used]
        seen = harvested_j[sensor, used]
        telling = np.maximum(expected, seen) > _TELLING_SD * learner.noise_j[sensor]
        wrong += np.abs(expected - seen)[telling].sum()
        total += np.maximum(expected, seen)[telling].sum()
    return float(wrong / total) if total else None
