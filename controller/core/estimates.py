"""Each sensor's energy: its last reading, carried forward, and whether it asks to be charged."""

from dataclasses import replace

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.consumption import SURGES, Consumption
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.core.reading_noise import ReadingNoise
from chargectl.controller.core.timeline import Timeline
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.down import is_down

_ROUNDING = 1e-9
# A reading within full_margin of the capacity counts as full if the sensor is very likely at `full_level`:
# if the reading is _SURE_READING_SD standard deviations above that, or the forecast less _SURE_FORECAST_SD
# standard deviations is within _FORECAST_MARGINS margins. A run's first reading, and a second full one in a
# row, count without that.
_SURE_READING_SD = 4
_FORECAST_MARGINS, _SURE_FORECAST_SD = 1.5, 2
_JUMP_SD = 6  # A reading this far from its forecast may be a wild one.
_DROP = 0.5  # A fall is doubted only if it takes this share of what the sensor had in hand.
_WILDLY_FULL = 2.5  # A first reading of this many times the capacity is doubted, since no clamp is so high.
_FALSE_ALARM_MARGINS = 5  # It was wild, if the next reading is this far from full.
CLIPPED_SD = 3.5  # A reading this near to full or empty may hide what arrived, or what was spent.
_LEAD_PERIODS = 3  # A sensor asks this early, to allow one period for planning and two for its turn.
_MOST_HARVEST_DOUBT = 0.3  # A span is ignored if its harvest is unsure by this share of the energy used.
_FIRST_HARVEST_DOUBT = 0.5  # At first the kind of room is unknown, so a harvest is unsure by this share.
# A store that is seen to go past full is relied on to this share of the most that it was seen to hold, and to
# at most this many times its capacity. Further up, a harvester works too differently to learn from.
_SEEN_SHARE, _HIGHEST_CEILING = 0.9, 2.0
_SUDDEN = 3  # A fall to empty is sudden if it is this many times the usual consumption.
_TOP_PERIODS = 6  # Under sustain, a store should last this long, and two gaps between its readings.
_ROOM_TO_STEER = 0.4  # A store is filled this share of its usable size above what a gap needs.
_NEARLY_DOWN = 0.1  # Under sustain, a sensor below this share of its usable store must be seen to gain.


class Estimates:
    def __init__(self, testbed: Testbed, timeline: Timeline) -> None:
        control, count = testbed.control, len(testbed.sensors)
        self._timeline, self._margin = timeline, control.full_margin
        self.capacity = build.capacities(testbed)
        self.stale_after_s = np.array([testbed.stale_after_s(sensor) for sensor in testbed.sensors])
        self.floor = build.floors(testbed)
        self.most_j = np.array([sensor.most_j for sensor in testbed.sensors])
        self.roof = np.array([sensor.roof_j for sensor in testbed.sensors])
        self.ahead_j: Floats = np.zeros(count)  # what each must hold above its floor, for the gaps to come
        self.noise = ReadingNoise(testbed)
        self.consumption = Consumption(testbed)
        self._sustaining, self._period_s = control.goal == "sustain", control.period_s
        self._lead_s = _LEAD_PERIODS * control.period_s + testbed.limits.min_dwell_s
        self._full = (1 - self._margin) * self.capacity
        self._truly_full = control.full_level * self.capacity
        self._least_asked = np.where(
            self.floor > 0, self.floor + self._margin * self.capacity, control.recharge_below * self.capacity
        )
        # The most that each store is known to hold. Real ones go past full_v, and like ones equally far.
        self.ceiling: Floats = self.capacity.copy()
        kinds = [(sensor.preset, sensor.full_v) if sensor.full_v else sensor.id for sensor in testbed.sensors]
        numbers = {kind: number for number, kind in enumerate(kinds)}
        self._kind = np.array([numbers[kind] for kind in kinds])
        self.gap_s: Floats = np.zeros(count)  # between the last two readings
        self.reading = np.full(count, np.nan)
        self.read_at = np.zeros(count)
        self.seen = np.zeros(count, bool)  # heard in this run; a restored reading does not count
        self.satisfied = np.zeros(count, bool)  # has been full, and has not drained since
        self.filled = np.zeros(count, bool)  # has been full in this run
        self.jumped = np.zeros(count, bool)  # just became full, far above its forecast
        self.dropped = np.zeros(count, bool)  # just fell far below its forecast
        self.before_doubt = np.full((2, count), [[np.nan], [0.0]])  # the reading before those, and its time
        self.unchanged = np.zeros(count, int)  # how many readings in a row were just like the one before

    def fresh(self, now: float) -> Bools:
        return self.seen & (now - self.read_at <= self.stale_after_s)

    def silence_s(self, now: float) -> Floats:
        """The age of each sensor's last reading. NaN for one that has not been heard in this run."""
        return np.where(self.seen, now - self.read_at, np.nan)

    def short(self, now: float) -> Bools:
        """The sensors that are known to want energy."""
        return self.fresh(now) & ~self.satisfied

    @property
    def top(self) -> Floats:
        """What counts as a whole store. One that would not last is taken past full if it can be."""
        lasting_j = self.consumption.drain_w * (_TOP_PERIODS * self._period_s + 2 * self.gap_s)
        top = (
            (self.floor + lasting_j).clip(self.capacity, self.ceiling) if self._sustaining else self.capacity
        )
        if not self.ahead_j.any():
            return top
        ready_j = self.floor + self.ahead_j + _ROOM_TO_STEER * (top - self.floor)
        return np.asarray(np.maximum(top, np.minimum(ready_j, self.roof)))

    @property
    def asks_below(self) -> Floats:
        """A sensor that has been full asks again below this, early enough not to go down."""
        if self._sustaining:
            return (1 - self._margin) * self.top
        consumption = self.consumption
        ahead = consumption.drain_w * (self._lead_s + self.gap_s) + SURGES * consumption.surge_j
        ahead *= (self.floor > 0) | consumption.habitual
        asked = np.maximum(self._least_asked, self.floor + self.ahead_j + ahead)
        return np.asarray(np.minimum(asked, (1 - self._margin) * self.top))

    def down(self, noise_j: Floats) -> Bools:
        """Which sensors are down, by their last readings in this run. A sudden drop needs a second."""
        return (
            self.seen & ~self.dropped & is_down(self.reading, self.floor, self.consumption.drain_w, noise_j)
        )

    @property
    def well(self) -> Bools:
        """The sensors that need no proof of gaining: they are full, or under `sustain` not nearly down."""
        if self._sustaining:
            return np.asarray(self.reading > self.floor + _NEARLY_DOWN * (self.capacity - self.floor))
        return self.satisfied | ((self.ahead_j > 0) & (self.reading >= self._full))

    def update(self, new: Bools, energy: Floats, at: Floats, knowledge: Knowledge, shows_use: Bools) -> None:
        """Take up the `new` readings. Only those that `shows_use` count towards the consumption."""
        if self.noise.note(new, energy, at, steady_since=self._timeline.starts[-1]):
            self.consumption.measure_afresh()
        if self.noise.is_raised:  # The policy hears of that only at its next plan.
            knowledge = replace(knowledge, noise_j=np.maximum(knowledge.noise_j, self.noise.sd_j))
        capacity, margin, noise = self.capacity, self._margin * self.capacity, knowledge.noise_j
        self._raise_ceilings(np.where(new & self.seen, np.minimum(energy, self.reading), 0))
        gain, sd = self._timeline.expected(self.read_at, at)
        seconds = at - self.read_at
        expected = self.reading + gain - self.consumption.drain_w * seconds
        sd, was_doubted = np.hypot(sd, noise), self.jumped | self.dropped
        # A reading that the model cannot explain is acted on. But it takes a second to end a round, to raise
        # a fault, or to count as consumption.
        rose = np.where(self.seen, energy > expected + _JUMP_SD * sd, energy > _WILDLY_FULL * capacity)
        fell = (
            self.seen
            & ~was_doubted
            & (expected - energy > np.maximum(_JUMP_SD * sd, _DROP * (self.reading - self.floor)))
        )
        before, after = np.array([self.reading, self.read_at]), np.array([energy, at])
        if was_doubted.any():
            after = np.where(self.dropped & ~rose, before, after)  # a drop was true
            before = np.where(was_doubted, self.before_doubt, before)
        self._note_spending(new, shows_use & ~fell, (before[0], after[0]), (before[1], after[1]), knowledge)
        self.dropped[new], self.before_doubt = fell[new], before
        self.gap_s = np.where(new & self.seen, np.minimum(seconds, self.stale_after_s), self.gap_s)
        asks_below = self.asks_below
        # Noise can lift one reading into the margin, so near its edge we want a second opinion.
        surely_full = self._truly_full + _SURE_READING_SD * noise
        confirmed = (
            (energy >= np.minimum(surely_full, capacity * (1 - _ROUNDING)))
            | (self.reading >= capacity - margin)
            | (expected - _SURE_FORECAST_SD * sd >= capacity - _FORECAST_MARGINS * margin)
            | ~self.seen
        )
        full = new & confirmed & (energy >= (capacity - margin) * (1 - _ROUNDING))
        far_from_full = energy < capacity - _FALSE_ALARM_MARGINS * margin
        false_alarm = new & self.jumped & far_from_full & (energy >= asks_below)
        self.jumped[new] = (full & rose & ~self.satisfied)[new]
        self.unchanged = np.where(new, (self.unchanged + 1) * (energy == self.reading), self.unchanged)
        self.satisfied = (self.satisfied | full) & ~(new & (energy < asks_below)) & ~false_alarm
        self.filled |= (full | (new & self.satisfied)) & ~self.jumped
        if self._sustaining:  # a store that does not last a period has to ask even when it is full
            self.satisfied &= self.floor + self.consumption.drain_w * self._period_s < asks_below
        self.reading, self.read_at = np.where(new, energy, self.reading), np.where(new, at, self.read_at)
        self.seen |= new

    def energy(self, at: float) -> Floats:
        """NaN for a sensor with no reading."""
        return self.energies(at)[0]

    def energies(self, at: float) -> tuple[Floats, Floats]:
        """The expected energy, and what it is if the harvest was one standard deviation less."""
        until = np.maximum(self.read_at, at)
        gain, sd = self._timeline.expected(self.read_at, until)
        change = np.maximum([gain, gain - sd], 0) - self.consumption.drain_w * (until - self.read_at)
        most_j = np.maximum(self.ceiling, self.top) if self.ahead_j.any() else self.ceiling
        expected_j, surely_j = (self.reading + change * self.seen).clip(0, most_j)
        return expected_j, surely_j

    def uncharged_j(self, at: float) -> Floats:
        """What is left of the last reading if nothing has been harvested since. It may be negative."""
        return np.asarray(self.reading - self.consumption.drain_w * (at - self.read_at) * self.seen)

    def likely_j(self, at: float) -> Floats:
        """For people. `energy` is for planning, and leaves out what a store holds above its ceiling."""
        return np.maximum(self.energy(at), self.uncharged_j(at))

    def _raise_ceilings(self, held_j: Floats) -> None:
        """`held_j` is the lesser of two readings in a row, so that one wild reading raises nothing."""
        ceiling_j = np.minimum(_SEEN_SHARE * held_j, _HIGHEST_CEILING * self.capacity)
        if (higher := ceiling_j > self.ceiling).any():
            shares = self.ceiling / self.capacity
            np.maximum.at(shares, self._kind[higher], (ceiling_j / self.capacity)[higher])
            self.ceiling = np.minimum(shares[self._kind] * self.capacity, (self.capacity + self.most_j) / 2)

    def _note_spending(
        self,
        new: Bools,
        shows_use: Bools,
        readings: tuple[Floats, Floats],
        times: tuple[Floats, Floats],
        knowledge: Knowledge,
    ) -> None:
        """Pass on what each sensor spent between two readings, if those two can show it."""
        (earlier, energy), (since, at), timeline = readings, times, self._timeline
        (gain, sd), seconds, edge = timeline.expected(since, at), at - since, CLIPPED_SD * knowledge.noise_j
        spent, usual = earlier + gain - energy, self.consumption.mean_w * seconds
        charged = gain + sd > 0
        # The store may have filled and then fallen again, but only if the set changed meanwhile.
        touched = charged & (earlier + gain + sd > self.ceiling) & timeline.switched(since)
        overflowed = ((energy > self.ceiling - edge) | touched) & timeline.any_on(since)
        # For a full store `spent` is an upper bound, and for an empty one a lower bound. A bound is used only
        # if it contradicts the usual consumption.
        # A store that stays empty may just get less than the model says, and a learner will find that out.
        trusted = self.consumption.habitual & (not knowledge.model.estimated)
        hidden = overflowed & (spent + CLIPPED_SD * sd + 2 * edge >= usual)
        hidden |= (energy < edge) & (np.where(trusted, spent, earlier - energy - edge) <= usual)
        # A store that is suddenly empty may have been discharged by hand. If it is truly that hungry, it will
        # show so by staying empty under a known harvest. A learned harvest offers no such check, so then the
        # fall is believed unless the sensor has been measured before.
        sudden = (energy < edge) & (earlier > _SUDDEN * usual + 2 * edge)
        hidden |= sudden & ~(self.consumption.unmeasured & knowledge.model.estimated)
        telling = (
            new & shows_use & self.seen & np.isfinite(earlier) & (since >= timeline.known_since) & ~hidden
        )
        if not self._sustaining:
            # Idle spans are plentiful, so we pass over those in which a wrong model could look like spending.
            telling &= ~charged | (energy < earlier - 2 * edge)
        elif knowledge.model.estimated:  # A learned model grows surer, so we can wait for better spans.
            doubt = np.maximum(sd, _FIRST_HARVEST_DOUBT * gain * self.consumption.unmeasured)
            telling &= doubt < _MOST_HARVEST_DOUBT * np.maximum(usual, earlier - energy) + edge
        self.consumption.note(
            heard=new,
            telling=telling,
            spent_j=spent,
            harvest_j=gain,
            seconds=seconds,
            doubt_j=sd,
            noise_j=knowledge.noise_j,
            emptied=energy < edge,
        )
