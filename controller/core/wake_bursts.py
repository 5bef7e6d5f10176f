"""The ration of blind charging, for sensors that are too empty to speak.

It is a token bucket. A blind period spends one token, and any other period earns a quarter of one, so in the
long run at most a fifth of the time is blind. The bucket starts full, and is refilled when a sensor wakes.
"""

import math

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.back_off import PATIENCE_S, USUAL_PAUSE, next_pause
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints

LONGEST_FIRST_BURST_S = 7200.0
_EARNED = 0.25  # tokens, by each period that is not blind
SHORT_BURST_PERIODS = int(USUAL_PAUSE * _EARNED)  # Short bursts come often, so returning power is soon seen.
_PESSIMISM_DB = 10.0  # Walls, aim and a real harvester can cost this much beside the file's figures.
_MOST_DOUBLINGS = 20  # This is far past LONGEST_PAUSE, and only keeps the power of two small.


def periods_to_fill(testbed: Testbed, weaker_db: float = 0.0) -> Floats:
    """How long each empty sensor takes to fill, if powers add and as many chargers are on as may be.

    It is infinite for a sensor that gets nothing, or whose position is unknown.
    """
    limits, harvesters = build.set_limits(testbed), build.harvesters(testbed)
    power_w = np.nan_to_num(np.abs(build.gains(testbed)) ** 2) * 10 ** (-weaker_db / 10)
    share_on = limits.trim(np.ones(len(power_w), bool), power_w.sum(axis=1)).mean()
    # Where a limit has the chargers take turns, it is the strongest one's turn for that share of the time.
    together_w = harvesters.output_w(power_w.sum(axis=0) * share_on)
    harvest_w = np.maximum(together_w, harvesters.output_w(power_w.max(axis=0)) * share_on)
    with np.errstate(divide="ignore"):
        return np.asarray(build.capacities(testbed) / (harvest_w * testbed.control.charging_s))


def wakeable(testbed: Testbed) -> Bools:
    return np.array([testbed.wakes(sensor) for sensor in testbed.sensors])


def first_burst_periods(testbed: Testbed) -> int:
    """The most blind periods in a row, while no sensor wakes."""
    if not (sensors := wakeable(testbed)).any():
        return 0
    longest, cap = LONGEST_FIRST_BURST_S / testbed.control.period_s, testbed.control.wake_periods
    needed = min(float(periods_to_fill(testbed, _PESSIMISM_DB)[sensors].max()), longest)
    periods = max(math.ceil(needed), SHORT_BURST_PERIODS)
    return min(periods, cap) if isinstance(cap, int) else periods


class WakeBursts:
    def __init__(self, testbed: Testbed) -> None:
        self.wakeable, self._period_s = wakeable(testbed), testbed.control.period_s
        self.most = first_burst_periods(testbed)  # the tokens in a full bucket
        self.length = min(SHORT_BURST_PERIODS, self.most)  # the periods of each later burst
        self.spent = 0.0  # the tokens that the bucket lacks
        self.used = 0  # the periods of the present burst so far
        self.fruitless = 0  # the bursts since one woke a sensor
        self.next_period = 0  # the pause lasts until this one
        self.patient_until = 0  # the pause does not grow before this period
        sensors = len(testbed.sensors)
        self.blind: Ints = np.zeros(sensors, int)  # each sensor's blind periods since it was last heard
        self.vouched: Bools = np.zeros(sensors, bool)  # its waking has refilled the bucket already

    def periods_left(self, period: int) -> int:
        """How many blind periods may follow in a row, from that one."""
        if self.starts_at(period) > period:
            return 0
        tokens = int(self.most - self.spent)
        may_be_long = not self.fruitless or period < self.patient_until
        return max(tokens if may_be_long else min(tokens, self.length - self.used), 0)

    def starts_at(self, period: int) -> int:
        """The first period, from that one on, in which a burst may go on or begin."""
        lacking = (1 if self.used else self.length) - (self.most - self.spent)
        return max(self.next_period, period + max(math.ceil(lacking / _EARNED), 0))

    def note_blind_period(self, period: int, silent: Bools, silence_s: Floats) -> None:
        """`silence_s` is NaN for a sensor that has not been heard in this run."""
        since_s = np.nan_to_num(silence_s[silent], nan=PATIENCE_S if self.fruitless else 0).min(
            initial=np.inf
        )
        if since_s < PATIENCE_S:
            self.patient_until = max(
                self.patient_until, period + int((PATIENCE_S - since_s) / self._period_s)
            )
        self.spent, self.used, self.blind = self.spent + 1, self.used + 1, self.blind + silent
        if not self.periods_left(period + 1):
            self.end(period)

    def note_no_effect(self) -> None:
        """Nothing has been arriving anywhere, so no sensor is late in waking."""
        self.blind = np.minimum(self.blind, 1)

    def earn(self, periods: int) -> None:
        """These periods were not blind."""
        self.spent = max(self.spent - _EARNED * periods, 0)
        if not self.spent and not self.fruitless:
            self.vouched[:] = False

    def end(self, period: int) -> None:
        last = USUAL_PAUSE * 2 ** min(self.fruitless, _MOST_DOUBLINGS) // 2
        self.next_period = period + 1 + next_pause(last, period - self.patient_until)
        self.used, self.fruitless = 0, self.fruitless + 1

    def note_heard(self, heard: Bools, *, overdue: Bools, gained: Bools) -> None:
        """A sensor that has gained by blind charging is evidence that waking works, so the others get more.

        One that was `overdue` refills the whole bucket, but only once, or a sensor that merely reports seldom
        would keep the chargers on for good. Otherwise it earns back what it took, since a node that sends a
        packet for each charge may need that much for each.
        """
        if (woken := heard & gained & (self.blind > 0)).any():
            first = woken & overdue & ~self.vouched
            tokens = self.most if first.any() else max(self.blind[woken].max(), self.length)
            self.spent, self.vouched = min(self.spent, max(self.most - tokens, 0.0)), self.vouched | first
            self.used = self.fruitless = self.next_period = 0
        self.blind = self.blind * ~heard
