"""The observations that are remembered: a fixed number for each sensor."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from chargectl.model.arrays import Bools, Floats, Ints

SLOTS = 64
SEGMENTS = 4  # the most sets that one observation can span
_REPEATS = 3  # of one set; more would push out what is known of the others


@dataclass(frozen=True)
class Observations:
    """Each is what one sensor gained between two readings. No sensor appears twice."""

    sensors: Ints
    sets: Bools  # K x SEGMENTS x N, the longest first
    seconds: Floats  # K x SEGMENTS
    elapsed: Floats  # including the time with everything off
    gain: Floats  # joules, net of what the sensor spent
    filled: Bools  # then the gain is only a lower bound

    def where(self, keep: Bools) -> Self:
        return type(self)(*(array[keep] for array in vars(self).values()))


class Memory:
    """Arrays of M x SLOTS. A slot's `stamp` says how new it is, and is 0 while it is empty."""

    def __init__(self, chargers: int, sensors: int) -> None:
        self.chargers = chargers
        self.sets = np.zeros((sensors, SLOTS, SEGMENTS, (chargers + 7) // 8), np.uint8)
        self.seconds = np.zeros((sensors, SLOTS, SEGMENTS), np.float32)
        self.elapsed = np.zeros((sensors, SLOTS), np.float32)
        self.gain = np.zeros((sensors, SLOTS))
        self.filled = np.zeros((sensors, SLOTS), bool)
        self.stamp = np.zeros((sensors, SLOTS), np.int64)
        self.doubt = np.zeros((sensors, SLOTS))  # the variance added to an outlier, in W²

    def add(self, new: Observations) -> None:
        """Use an empty slot, or the oldest of a much-repeated set, or else the oldest of all."""
        rows, packed = new.sensors, np.packbits(new.sets, axis=-1)
        stamps = self.stamp[rows]
        same = (self.sets[rows, :, 0] == packed[:, None, 0]).all(axis=-1) & (stamps > 0)
        crowded = (same.sum(axis=1) >= _REPEATS)[:, None]
        slots = np.where(crowded & ~same, np.iinfo(np.int64).max, stamps).argmin(axis=1)
        self.sets[rows, slots], self.seconds[rows, slots] = packed, new.seconds
        self.elapsed[rows, slots], self.gain[rows, slots] = new.elapsed, new.gain
        self.filled[rows, slots], self.doubt[rows, slots] = new.filled, 0
        self.stamp[rows, slots] = stamps.max(axis=1) + 1

    def retract(self, sensors: Ints, least_gain: Floats) -> Ints:
        """Forget each one's newest observation if it gained that much. Returns those that did."""
        newest = self.stamp[sensors].argmax(axis=1)
        false = self.gain[sensors, newest] >= least_gain
        self.stamp[sensors[false], newest[false]] = 0
        return np.asarray(sensors[false])

    def adopt(self, old: "Memory", chargers: Ints, sensors: Ints) -> None:
        """Take over what still holds after an edit. Each of our own is given its old number, or -1."""
        gone = ~np.isin(np.arange(old.chargers), chargers)
        for sensor in np.flatnonzero(sensors >= 0):
            sets = old.sets_of(sensors[sensor])
            for name in ("seconds", "elapsed", "gain", "filled", "stamp", "doubt"):
                getattr(self, name)[sensor] = getattr(old, name)[sensors[sensor]]
            self.sets[sensor] = np.packbits(sets[..., chargers] & (chargers >= 0), axis=-1)
            self.stamp[sensor] *= ~(sets[..., gone].any(axis=2) & (self.seconds[sensor] > 0)).any(axis=1)

    def sets_of(self, sensor: int) -> Bools:
        return self._unpacked(self.sets[sensor])

    def unpack(self, sensors: Ints) -> Bools:
        """Their sets, cut down to the slots and segments that any of them uses."""
        used = (self.seconds[sensors] > 0) & (self.stamp[sensors] > 0)[..., None]
        slots = max(np.flatnonzero(used.any(axis=(0, 2))), default=0) + 1
        segments = max(1, int(used.any(axis=(0, 1)).sum()))
        return self._unpacked(self.sets[sensors, :slots, :segments])

    def forget_if_changed(self, sensors: Ints) -> Bools:
        """One surprise is an outlier. Three in the last four mean a changed room: keep only those."""
        stamps = self.stamp[sensors]
        recent = (stamps > 0) & (stamps > stamps.max(axis=1, keepdims=True) - 4)
        surprising = recent & (self.doubt[sensors] > 0)
        changed: Bools = surprising.sum(axis=1) >= 3
        self.stamp[sensors[changed]] *= surprising[changed]
        self.doubt[sensors[changed]] = 0
        return changed

    def forget_charger(self, charger: int) -> None:
        """What was seen while a charger was dead is true of the same sets without it."""
        self.sets[..., charger // 8] &= np.uint8(~(0x80 >> charger % 8) & 0xFF)

    def _unpacked(self, packed: NDArray[np.uint8]) -> Bools:
        return np.unpackbits(packed, axis=-1, count=self.chargers).view(bool)
