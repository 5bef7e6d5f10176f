"""Noticing that no charger has any effect, as when their supply is off while the relays still click.

Each sensor's harvest is worked out from its readings. Several periods in which it fails at most sensors and
arrives at none are an outage. Nothing is learned from one, since it says nothing of the room.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.memory import Observations

_ARRIVED_SD = 6  # A harvest has arrived if it exceeds this many standard deviations of a reading,
_DRAIN_DOUBT = 0.5  # and this share of the consumption that it was worked out with.
_MISSED = 3  # It is missed if it has not, though the model expected it to, and this many times as much.
# These count the periods in which some harvest was missed, since one last arrived anywhere.
_TESTED_FROM, _DECLARED_FROM, _DISMISSED_FROM = 2, 5, 10
STEADY_TEST_PERIODS = 60  # After so long an outage, the chargers are tried only now and then.


class OutageWatch:
    def __init__(self, sensors: int) -> None:
        # Each sensor's expected harvest, its seen harvest and its consumption, since its last verdict.
        self.sums_j: Floats = np.zeros((3, sensors))
        self.missed: Bools = np.zeros(sensors, bool)  # since a harvest last arrived anywhere
        self.arrived = self.missed_now = False  # in this period
        self.fruitless = 0  # periods with a miss, since a harvest last arrived anywhere
        self.declared_for = 0  # periods; 0 while there is no outage
        # These are kept from the learner until it is clear whether this is an outage.
        self.held: list[Observations] = []

    @property
    def suspected(self) -> bool:
        return bool(self.declared_for) or 0 < self.fruitless < _DISMISSED_FROM

    @property
    def needs_testing(self) -> bool:
        """Whether to try sets that would show any charger to work, in place of the planner's."""
        return self.suspected and self.fruitless >= _TESTED_FROM

    def note_spans(
        self,
        new: Bools,
        *,
        expected_j: Floats,
        change_j: Floats,
        used_j: Floats,
        noise_j: Floats,
        has_room: Bools,
    ) -> None:
        """What each sensor with a `new` reading should have harvested since its last, gained and used."""
        self.sums_j += np.where(new, [expected_j, change_j + used_j, used_j], 0)
        expected_j, harvest_j, used_j = self.sums_j
        visible_j = _ARRIVED_SD * noise_j
        doubt_j = visible_j + _DRAIN_DOUBT * used_j
        arrived = harvest_j > doubt_j
        was_due = (expected_j > doubt_j) & (expected_j > _MISSED * np.maximum(harvest_j, visible_j))
        # A full store hides what arrives, unless it is falling.
        fell = used_j - harvest_j > visible_j
        missed = ~arrived & was_due & (has_room | fell)
        self.sums_j[:, arrived | missed | (expected_j == 0) | (~has_room & (harvest_j >= used_j))] = 0
        self.arrived |= bool(arrived.any())
        self.missed_now |= bool(missed.any())
        self.missed = self.missed | missed

    def close_period(
        self, observations: list[Observations], *, witnesses: Bools, fresh: Bools, is_trying: bool
    ) -> list[Observations]:
        """Returns what the learner may have now. `witnesses` are the sensors that could show a harvest.

        The controller `is_trying` while a charger is on, or is resting for a limit.
        """
        self.held += observations
        if self.declared_for:
            self.held, self.declared_for = [], self.declared_for + 1
        self.fruitless += self.missed_now
        # Nodes that have gone dark will show no more, so less evidence must then do.
        is_clear = self.fruitless >= (_DECLARED_FROM if fresh.any() else _TESTED_FROM)
        if is_clear and _are_most(self.missed, fresh) and not (self.declared_for or self.arrived):
            self.held, self.declared_for = [], 1
        if self.arrived or not (self.declared_for or (is_trying and _are_most(witnesses, fresh))):
            self.fruitless = self.declared_for = 0
            self.missed = np.zeros_like(self.missed)
        self.arrived = self.missed_now = False
        if self.suspected:
            return []
        released, self.held = self.held, []
        return released


def _are_most(sensors: Bools, fresh: Bools) -> bool:
    """One sensor alone proves nothing, since it may just be out of reach."""
    return bool(sensors.sum() > max(fresh.sum() / 2, 1))
