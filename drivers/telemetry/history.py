"""What a sensor's earlier messages show of its latest: a copy, one out of order, or a slow clock."""

import math
from contextlib import suppress

from chargectl.drivers.telemetry.payload import EARLIEST, BadPayload, Sample, clock_reading, number

_STEADY_MESSAGES = 3
_STEADY_S, _STEADY_SHARE = 1.5, 0.1  # a clock's offset is steady within this, or this share of the time seen


class History:
    def __init__(self) -> None:
        self._last = Sample("")
        self._last_value: object = None
        self._counter_advances = False
        self._restarts_at: float | None = None  # the count to which the counter last fell back
        self._newest, self._newest_arrived = -math.inf, -math.inf
        self._old: list[
            tuple[float, float]
        ] = []  # the sender's time and the age of the latest that were too old

    def is_overtaken(self, sample: Sample, now: float, window_s: float) -> bool:
        """Whether a later reading came within the window. After that, the clock may have been set back."""
        sent = clock_reading(sample.time)[0]
        if sent < EARLIEST:
            return False
        if sent < self._newest and now - self._newest_arrived < window_s:
            return True
        self._newest, self._newest_arrived = sent, now
        return False

    def repeats(self, sample: Sample, value: object) -> bool:
        """A gateway may stamp a copy with a new time, so a counter that has been seen to advance decides.

        A brown-out restarts a node's counter and clock, so the count at which it restarts proves nothing.
        """
        last, is_same = self._last, (sample.sequence, value) == (self._last.sequence, self._last_value)
        self._last, self._last_value, count = sample, value, None
        with suppress(BadPayload):
            count, before = number(sample.sequence), number(last.sequence)
            self._counter_advances |= count > before
            self._restarts_at = count if count < before else self._restarts_at
        if count is not None and self._counter_advances and count != self._restarts_at:
            return is_same
        return is_same and sample.time == last.time and (sample.sequence, sample.time) != (None, None)

    def is_steadily_behind(self, sent: float, age_s: float) -> bool:
        """For a reading that is too old: whether its time moves on while its age stays the same."""
        first_sent, first_age_s = self._old[0] if self._old else (sent, math.inf)
        if abs(age_s - first_age_s) > max(_STEADY_S, _STEADY_SHARE * (sent - first_sent)):
            self._old = []
        self._old = [*self._old[: _STEADY_MESSAGES - 1], (sent, age_s)]
        return len(self._old) == _STEADY_MESSAGES and sent > first_sent
