"""Which set to switch on for sensors that are too empty to speak.

A real harvester needs far more power than its data sheet's threshold, so they get the most that the limits
allow. If one stays dark for too long, the waves may be cancelling there, and the sets are varied. The same
kind of sets show whether the chargers have any effect at all.
"""

from functools import cached_property

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.back_off import USUAL_PAUSE
from chargectl.controller.core.messages import Grounds, Proposal, Situation
from chargectl.controller.core.outage import STEADY_TEST_PERIODS
from chargectl.controller.core.wake_bursts import SHORT_BURST_PERIODS, first_burst_periods, periods_to_fill
from chargectl.controller.planners.search.climbing import climb_in_bulk
from chargectl.controller.policy.policy import PlanRequest
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model

_LATE = 3  # A sensor is late after this many times the periods that the file's figures give it.
_LATEST_S = 1200.0  # It is late by then in any case, or after half of the first burst.
_DRAWS = 8  # of a random set, since with few chargers many draws give the usual one
_URGENT_PERIODS = 3  # An awake sensor that would be down this soon comes before the silent ones.


class Waking:
    def __init__(self, testbed: Testbed, seed: int) -> None:
        self._testbed, self._seed = testbed, seed
        self._capacity, self._floor = build.capacities(testbed), build.floors(testbed)

    def propose(self, request: PlanRequest, *, may_vary: bool) -> Proposal | None:
        """None if the period is neither to be a blind one, nor a test of the chargers' supply."""
        situation = request.situation
        if situation.halted or (situation.blind_periods is None and situation.outage_periods is None):
            return None
        rng = np.random.default_rng([self._seed, situation.period])
        limits = situation.limits.without(situation.unable_to_probe)
        if situation.blind_periods is not None:
            on = self._for_the_silent(request, situation.blind_periods, limits, rng, may_vary=may_vary)
            if on.any() and not self._would_starve_another(on, situation, request.knowledge.model):
                return Proposal(
                    on=on, by="wake", grounds=Grounds.WAKING, knowledge=request.knowledge, periods_left=0
                )
        if (age := situation.outage_periods) is None or not may_vary:
            return None
        on = limits.trim(np.ones_like(situation.on), rng.random(len(situation.on)))
        if situation.period % 2:
            on = _varied(on, rng.random(len(on)), limits, rng)
        is_due = age <= STEADY_TEST_PERIODS or age % (USUAL_PAUSE + SHORT_BURST_PERIODS) < SHORT_BURST_PERIODS
        return Proposal(on=on & is_due, by="probe", knowledge=request.knowledge, periods_left=0)

    def _for_the_silent(
        self,
        request: PlanRequest,
        blind_periods: Ints,
        limits: SetLimits,
        rng: np.random.Generator,
        *,
        may_vary: bool,
    ) -> Bools:
        situation, model = request.situation, request.knowledge.model
        # A sensor that has been heard fell silent near its floor, and any other may be quite empty.
        was_heard = ~np.isnan(situation.silence_s)
        missing = self._capacity - np.where(was_heard, np.minimum(situation.reading, self._floor), 0)
        # While none has woken, the whole room is likelier to be weak than all their waves to cancel.
        is_weak = situation.dark.all() and len(missing) > 1
        late_after = self._latest if is_weak else self._late_after
        late = situation.dark & (blind_periods >= late_after * missing / self._capacity)
        turn, is_model_doubted = situation.period, late.any()
        # If powers add, more chargers are better, so the fullest set keeps half the turns while they may.
        if not request.knowledge.surely_interferes:
            turn, is_usual = divmod(turn, 2)
            late &= not is_usual
        # Where a limit forbids some chargers, the sensors take turns to have their own preferred.
        sensors = np.flatnonzero(late if late.any() else situation.dark)
        alone = model.take(sensors[[situation.period % len(sensors)]]).alone()[:, 0]
        preferred: Floats = alone + 1e-12 * rng.random(len(alone))
        if is_model_doubted:
            preferred = _shuffled(preferred, rng)
        on = limits.trim(np.ones_like(situation.on), preferred)
        usual, knows_them = on, not model.estimated or was_heard[situation.dark].all()
        is_known = knows_them and request.knowledge.surely_interferes
        # A learned model can only guess at a sensor that it has never heard, so it gets every second turn.
        has_a_guess = late.any() or request.knowledge.observations > 0
        if may_vary and ((is_known and not late.any()) or (turn % 2 and has_a_guess)):
            weights = rng.random(len(sensors)) ** 2 / missing[sensors]  # so that no sensor is always left out
            on = _varied(usual, preferred, limits, rng) if late.any() else usual
            on = climb_in_bulk(
                model.take(sensors), limits, on, cap=missing[sensors], weights=weights, rng=rng
            )
        if may_vary and late.any() and np.array_equal(on, usual):
            on = _varied(usual, preferred, limits, rng)
        return on

    @cached_property
    def _latest(self) -> float:
        return min(_LATEST_S / self._testbed.control.period_s, first_burst_periods(self._testbed) / 2)

    @cached_property
    def _late_after(self) -> Floats:
        """In periods, from empty."""
        return np.minimum(_LATE * periods_to_fill(self._testbed), self._latest)

    def _would_starve_another(self, on: Bools, situation: Situation, model: Model) -> bool:
        uses = situation.drain_w * self._testbed.control.period_s
        above = situation.stored - self._floor
        urgent = situation.asking & (above > 0) & (above < _URGENT_PERIODS * uses)
        return bool(urgent.any() and (model.energy(on[None])[0] < uses)[urgent].any())


def _shuffled(preferred: Floats, rng: np.random.Generator) -> Floats:
    """New preferences, in which the charger that was r-th comes first with a chance in proportion to 1 / r.

    A wall may hide the best charger by the model, so under a limit every other one must get its turns too.
    """
    ranks = 1 + np.argsort(np.argsort(-preferred))
    return np.asarray(np.exp(-ranks * rng.exponential(size=len(ranks)) / len(ranks)))


def _varied(usual: Bools, preferred: Floats, limits: SetLimits, rng: np.random.Generator) -> Bools:
    """The most preferred charger with a random share of the others, and not the `usual` set if that can be.

    A few waves seldom cancel, and many give more, so the sets are of every size.
    """
    first = np.arange(len(usual)) == (preferred * limits.addable(np.zeros_like(usual))).argmax()
    for _ in range(_DRAWS):
        on = limits.trim(first | (rng.random(len(usual)) < rng.random()), first + rng.random(len(usual)))
        if on.any() and not np.array_equal(on, usual):
            return on
    return usual
