import numpy as np
import pytest

from chargectl.model.learning.cancelling import waves_cancel
from chargectl.model.learning.memory import Remembered


@pytest.mark.parametrize("seconds, share, cancels", [(20, 0.5, True), (20, 0.9, False), (0.3, 0.1, False)])
def test_a_mistimed_short_pulse_does_not_pass_for_cancelling_waves(seconds, share, cancels):
    """Eight sensors saw c1 alone, and then this share of that from c1 and c2."""
    each, no = np.ones((8, 2)), np.zeros((8, 2), bool)
    seen = Remembered(
        sets=np.tile(np.tri(2, dtype=bool)[:, None], (8, 1, 1, 1)),
        seconds=seconds * each[..., None],
        elapsed=seconds * each,
        gain=each * [1, share],
        filled=no,
        emptied=no,
        stamp=each.astype(int),
        phasors=None,
    )
    assert waves_cancel(seen, np.zeros(8), np.full(8, 1e-4), strict=True) == cancels
