"""The phase steps under which the remembered observations were made, dictionary-encoded."""

import numpy as np
from numpy.typing import NDArray

from chargectl.model.arrays import Complexes, Drives, Ints

# A shift is kept as an angle, which stays true if phase_steps is edited. This many to a turn fit a byte,
# are exact for 2, 3, 4, 5, 6, 8, 10, 12, 15 and 16 steps, and are within a degree for the rest.
_TO_A_TURN = 240
_PHASORS = np.exp(2j * np.pi * np.arange(_TO_A_TURN) / _TO_A_TURN).astype(np.complex64)
_MOST_PATTERNS = 256  # beyond this, those that no observation uses any more are dropped


class StepPatterns:
    """All sensors see the same few patterns of shifts, so each is kept once. The first shifts nothing."""

    def __init__(self, chargers: int, shape: tuple[int, ...]) -> None:
        self.patterns: NDArray[np.uint8] = np.zeros((1, chargers), np.uint8)
        self.numbers: Ints = np.zeros(shape, np.int32)  # the pattern of each segment in each slot

    @property
    def exist(self) -> bool:
        return len(self.patterns) > 1

    def numbered(self, sets: Drives) -> Ints:
        """The pattern of each of these sets, which is added if it is new."""
        if sets.dtype.kind != "c":
            return np.zeros(sets.shape[:-1], int)
        if len(self.patterns) > _MOST_PATTERNS:
            used = np.union1d(self.numbers, [0])
            self.patterns, self.numbers[...] = self.patterns[used], np.searchsorted(used, self.numbers)
        angles = np.rint(np.angle(sets) / (2 * np.pi) * _TO_A_TURN) % _TO_A_TURN * (sets != 0)
        known = {pattern.tobytes(): number for number, pattern in enumerate(self.patterns)}
        numbers, new = list[int](), list[NDArray[np.uint8]]()
        for pattern in angles.astype(np.uint8).reshape(-1, sets.shape[-1]):
            if pattern.tobytes() not in known:
                known[pattern.tobytes()] = len(self.patterns) + len(new)
                new.append(pattern)
            numbers.append(known[pattern.tobytes()])
        self.patterns = np.vstack([self.patterns, *new])
        return np.array(numbers, int).reshape(sets.shape[:-1])

    def phasors(self, numbers: Ints) -> Complexes:
        """With a last axis for the chargers."""
        return np.asarray(_PHASORS[self.patterns[numbers]])
