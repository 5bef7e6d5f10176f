"""Array types. N counts chargers and M sensors; a set is N booleans."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
# A drive is what multiplies each charger's gains: 0 if it is off, else the phasor of its phase step.
# Where no step is in use, it is simply the set.
Drives = NDArray[Any]


def all_sets(chargers: int) -> Bools:
    """All 2^N sets. Charger i is on in row k if bit i of k is set."""
    rows = np.arange(1 << chargers, dtype="<u4").view(np.uint8).reshape(-1, 4)
    return np.unpackbits(rows, axis=1, count=chargers, bitorder="little").view(bool)


def highest(values: Floats, count: int) -> Ints:
    """Where the `count` highest values are, in no order."""
    return np.argpartition(-values, min(count, len(values)) - 1)[:count]
