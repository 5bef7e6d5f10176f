"""The observations that are remembered: a fixed number for each sensor."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from chargectl.model.arrays import Bools, Complexes, Drives, Floats, Ints
from chargectl.model.learning.step_patterns import StepPatterns

SLOTS = 64
SEGMENTS = 4  # the most sets that one observation can span
REPEATS = 3  # more observations of one set would push out what is known of the others
_IDLE_REPEATS = 8  # more spans with everything off are kept, since they show the drain alone
_REPEAT_AGE = SLOTS  # an observation is evicted this much sooner if its set has been seen again since


@dataclass(frozen=True)
class Observations:
    """Each is what one sensor gained between two readings. No sensor appears twice."""

    sensors: Ints
    sets: Drives  # K x SEGMENTS x N, the longest first
    seconds: Floats  # K x SEGMENTS
    elapsed: Floats  # including the time with everything off
    gain: Floats  # joules, net of what the sensor spent
    expected: Floats  # the gain, by the model of the time
    headroom: Floats  # the joules that there was room for
    drain_w: Floats  # the core's estimate of the sensor's consumption
    drain_doubt_w: Floats  # how far the spending in a usual span may be from that
    filled: Bools  # then the gain is only a lower bound
    emptied: Bools  # then it is only an upper bound

    def where(self, keep: Bools) -> Self:
        if keep.all():
            return self
        return type(self)(*(array[keep] for array in vars(self).values()))


class Remembered(NamedTuple):
    """The observations of m sensors, cut down to the T slots and S segments that any of them uses."""

    sets: Bools  # m x T x S x N
    seconds: Floats
    elapsed: Floats
    gain: Floats
    filled: Bools
    emptied: Bools
    stamp: Ints
    phasors: Complexes | None  # like `sets`; None while no phase step has been used

    @property
    def used(self) -> Bools:
        return self.stamp > 0


class Memory:
    """Arrays of M x SLOTS. A slot's `stamp` says how new it is, and is 0 while it is empty."""

    def __init__(self, chargers: int, sensors: int) -> None:
        self.chargers = chargers
        self.sets = np.zeros((sensors, SLOTS, SEGMENTS, (chargers + 7) // 8), np.uint8)
        self.shifts = StepPatterns(chargers, (sensors, SLOTS, SEGMENTS))
        self.seconds = np.zeros((sensors, SLOTS, SEGMENTS), np.float32)
        self.elapsed = np.zeros((sensors, SLOTS), np.float32)
        self.gain = np.zeros((sensors, SLOTS))
        self.filled = np.zeros((sensors, SLOTS), bool)
        self.stamp = np.zeros((sensors, SLOTS), np.int64)
        self.emptied = np.zeros((sensors, SLOTS), bool)

    def add(self, new: Observations) -> None:
        """If its set has often been seen, an observation replaces the oldest of that set.

        Otherwise it takes an empty slot, or the one that `_most_spare` chooses.
        """
        rows, packed = new.sensors, np.packbits(new.sets != 0, axis=-1)
        stamps, shifts = self.stamp[rows], self.shifts.numbered(new.sets)
        same = (self.sets[rows, :, 0] == packed[:, None, 0]).all(axis=-1) & (stamps > 0)
        same &= self.shifts.numbers[rows, :, 0] == shifts[:, :1]
        crowded = (same.sum(axis=1) >= np.where(new.seconds[:, 0] > 0, REPEATS, _IDLE_REPEATS))[:, None]
        slots = np.where(crowded & ~same, np.iinfo(np.int64).max, stamps).argmin(axis=1)
        if (full := stamps.all(axis=1) & ~crowded[:, 0]).any():
            slots[full] = self._most_spare(rows[full])
        self.sets[rows, slots], self.seconds[rows, slots] = packed, new.seconds
        self.shifts.numbers[rows, slots] = shifts
        self.elapsed[rows, slots], self.gain[rows, slots] = new.elapsed, new.gain
        self.filled[rows, slots], self.emptied[rows, slots] = new.filled, new.emptied
        self.stamp[rows, slots] = stamps.max(axis=1) + 1

    def retract(self, sensors: Ints, gain: Floats) -> None:
        """Forget each sensor's newest observation, if its recorded gain equals `gain`."""
        newest = self.stamp[sensors].argmax(axis=1)
        false = self.gain[sensors, newest] == gain
        self.stamp[sensors[false], newest[false]] = 0

    def adopt(self, old: "Memory", chargers: Ints, sensors: Ints) -> None:
        """Keep what still holds after an edit. The arrays give each one's number in `old`, or -1."""
        gone = ~np.isin(np.arange(old.chargers), chargers)
        self.shifts.patterns = old.shifts.patterns[:, chargers] * (chargers >= 0)
        for sensor in np.flatnonzero(sensors >= 0):
            self.shifts.numbers[sensor] = old.shifts.numbers[sensors[sensor]]
            sets = old.sets_of(sensors[sensor])
            for name in ("seconds", "elapsed", "gain", "filled", "emptied", "stamp"):
                getattr(self, name)[sensor] = getattr(old, name)[sensors[sensor]]
            self.sets[sensor] = np.packbits(sets[..., chargers] & (chargers >= 0), axis=-1)
            self.stamp[sensor] *= ~(sets[..., gone].any(axis=2) & (self.seconds[sensor] > 0)).any(axis=1)

    def sets_of(self, sensor: int | np.integer) -> Bools:
        return self._unpacked(self.sets[sensor])

    def drives_of(self, sensor: int) -> Drives:
        """Its sets, at the phase steps that they had."""
        sets, shifts = self.sets_of(sensor), self.shifts
        return sets * shifts.phasors(shifts.numbers[sensor]) if shifts.exist else sets

    def of(self, sensors: Ints) -> Remembered:
        used = self.stamp[sensors] > 0
        slots = max(np.flatnonzero(used.any(axis=0)), default=0) + 1
        segments = max(1, int(((self.seconds[sensors] > 0) & used[..., None]).any(axis=(0, 1)).sum()))
        shifts = self.shifts
        return Remembered(
            sets=self._unpacked(self.sets[sensors, :slots, :segments]),
            seconds=self.seconds[sensors, :slots, :segments],
            elapsed=self.elapsed[sensors, :slots],
            gain=self.gain[sensors, :slots],
            filled=self.filled[sensors, :slots],
            emptied=self.emptied[sensors, :slots],
            stamp=self.stamp[sensors, :slots],
            phasors=shifts.phasors(shifts.numbers[sensors, :slots, :segments]) if shifts.exist else None,
        )

    def keep_newest(self, sensors: Ints, count: int) -> None:
        self.stamp[sensors] *= self._newest(sensors, count)

    def settle_drain(self, sensors: Ints, drain_w: Floats, but_newest: int) -> None:
        """Correct all but the newest observations of sensors whose consumption has changed from `drain_w`.

        The old consumption is added back to those gains, so that they have no effect on the new estimate.
        """
        old = ~self._newest(sensors, but_newest)
        self.gain[sensors] += old * self.elapsed[sensors] * drain_w[:, None]
        self.elapsed[sensors] *= ~old
        self.stamp[sensors] *= ~old | (self.seconds[sensors, :, 0] > 0)

    def forget_charger(self, charger: int) -> None:
        """What was seen while a charger was dead is true of the same sets without it."""
        self.sets[..., charger // 8] &= np.uint8(~(0x80 >> charger % 8) & 0xFF)

    def _most_spare(self, sensors: Ints) -> Ints:
        """The slot to evict. That is the oldest, with a preference for one whose set has been seen again."""
        stamps, sets = self.stamp[sensors], self.sets[sensors, :, 0]
        hashes = (  # a random projection of each set and its phase steps
            sets @ np.random.default_rng(0).random(sets.shape[2]) + np.pi * self.shifts.numbers[sensors, :, 0]
        )
        repeated = ((hashes[:, :, None] == hashes[:, None]) & (stamps[:, :, None] < stamps[:, None])).any(
            axis=2
        )
        return np.asarray((stamps - _REPEAT_AGE * (repeated & sets.any(axis=2))).argmin(axis=1))

    def _newest(self, sensors: Ints, count: int) -> Bools:
        stamps = self.stamp[sensors]
        return np.asarray(stamps > stamps.max(axis=1, keepdims=True) - count)

    def _unpacked(self, packed: NDArray[np.uint8]) -> Bools:
        return np.unpackbits(packed, axis=-1, count=self.chargers).view(bool)
