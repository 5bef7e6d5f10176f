"""What to ask for on behalf of sensors that are too empty to speak."""

from dataclasses import replace

import numpy as np

from chargectl.controller.core.messages import Burst, Situation
from chargectl.model.arrays import Floats

_LEAST_MISSING = 0.1  # A sensor that is still silent lacks at least this share, whatever the model says.


def for_the_silent(situation: Situation, burst: Burst, capacity: Floats) -> Situation:
    """The situation as if the silent sensors asked, having been empty when the burst began."""
    missing = np.maximum(capacity - burst.given_j, _LEAST_MISSING * capacity) * situation.silent
    # The sensor with the fewest probes is probed next, so one in turn is given one fewer than the rest.
    turns = np.roll(np.arange(len(capacity)) > 0, situation.period)
    return replace(
        situation,
        missing=missing,
        # Every second burst is spent on probes, since the model has had its turn and may be wrong.
        starving=situation.silent & bool(burst.number % 2),
        probes=turns + burst.number // 2,
    )
