"""What a sensor's earlier messages show of its latest: a copy, one out of order, a slow clock, a gap."""

import math
from collections import deque

from chargectl.config.schema import Sensor
from chargectl.drivers.telemetry.conversion import NEARLY_NOTHING
from chargectl.drivers.telemetry.payload import EARLIEST, Sample, clock_reading

# A node whose counter restarts at each waking starts from one of the first counts, and does not get far.
_FIRST_COUNTS, _SHORT_RUN = (0, 1), 8
_REMEMBERED = 4  # a gateway may send its last few packets again
_MOST_DRAIN = 3  # A node may use this many times its stated consumption.
_COLLAPSE = 0.25  # A fall to this share of what it held, or of its floor, is no ordinary spending.
_STEADY_MESSAGES = 3
_STEADY_S, _STEADY_SHARE = 1.5, 0.05  # a clock's offset is steady within this, or within this share of it


class MessageHistory:
    def __init__(self) -> None:
        self._last: tuple[object, object, object] = None, None, None  # its sequence number, value and time
        self._counted: deque[tuple[int, object]] = deque(maxlen=_REMEMBERED)  # counts, with their values
        self._counter_advances = self._counter_restarts = False
        self._newest, self._newest_arrived = -math.inf, -math.inf
        self._first_overtaken: tuple[float, float] | None = None  # since the newest: its time and its arrival
        self._old: list[tuple[float, float]] = []  # the sender's time and the age of some that were too old
        self._believed = 0.0, -math.inf  # the last energy that was acted on, and when it came
        self._was_doubted = False

    def is_unexplained(self, sensor: Sensor, energy_j: float, now: float, stale_after_s: float) -> bool:
        """A collapse that the node's consumption cannot explain waits for a second reading.

        One to where the node could not speak is its way to say "missing", however often it comes. It may
        instead have been emptied by hand, so that is believed once the last good reading is stale.
        """
        before_j, since = self._believed
        least_j = before_j - _MOST_DRAIN * sensor.consumption_uw / 1e6 * min(now - since, stale_after_s)
        is_dead = energy_j <= max(_COLLAPSE * sensor.floor_j, NEARLY_NOTHING * sensor.capacity_j)
        is_collapse = is_dead or (energy_j < _COLLAPSE * least_j and not self._was_doubted)
        had_plenty = least_j > max(sensor.floor_j, _COLLAPSE * sensor.capacity_j)
        self._was_doubted = is_collapse and had_plenty and now - since < stale_after_s
        if not self._was_doubted:
            self._believed = energy_j, now
        return self._was_doubted

    def is_overtaken(self, sample: Sample, now: float, window_s: float) -> bool:
        """Whether a later reading came within the window.

        If the earlier times then move on as ours does, they are no backlog: the sender's clock was set back.
        """
        sent = clock_reading(sample.time)[0]
        if sent < EARLIEST:
            return False
        if sent < self._newest and now - self._newest_arrived < window_s:
            first_sent, first_arrived = self._first_overtaken = self._first_overtaken or (sent, now)
            if not _keeps_pace(sent - first_sent, now - first_arrived):
                return True
        self._newest, self._newest_arrived, self._first_overtaken = sent, now, None
        return False

    def repeats(self, sample: Sample, value: object) -> bool:
        """A gateway may stamp a copy with a new time, so a counter that has been seen to advance decides."""
        last, self._last = self._last, (sample.sequence, value, sample.time)
        is_copy = last == self._last and (sample.sequence, sample.time) != (None, None)
        if sample.sequence is None or (count := _count_of(sample.sequence)) is None:
            return is_copy
        recent = list(self._counted)[0 if count >= _SHORT_RUN else -1 :]
        before = recent[-1][0] if recent else count
        self._counted.append((count, value))
        self._counter_advances |= count > before
        if count < before:
            self._counter_restarts = count in _FIRST_COUNTS and before < _SHORT_RUN
        may_have_restarted = self._counter_restarts and count == min(count for count, _ in self._counted)
        return is_copy or (self._counter_advances and not may_have_restarted and (count, value) in recent)

    def is_steadily_behind(self, sent: float, age_s: float) -> bool:
        """For a reading that is too old: whether its time moves on as ours does."""
        if self._old and abs(age_s - self._old[0][1]) > max(_STEADY_S, _STEADY_SHARE * age_s):
            self._old = []
        self._old = [*self._old[: _STEADY_MESSAGES - 1], (sent, age_s)]
        theirs_s, ours_s = sent - self._old[0][0], sent + age_s - sum(self._old[0])
        return len(self._old) == _STEADY_MESSAGES and _keeps_pace(theirs_s, ours_s, slack_s=_STEADY_S)


def _keeps_pace(theirs_s: float, ours_s: float, slack_s: float = 0.0) -> bool:
    """Whether about as much time has passed on a sender's clock as on ours."""
    return 0 < ours_s / 2 <= theirs_s <= 2 * ours_s + slack_s


def _count_of(sequence: object) -> int | None:
    text = str(sequence).strip().lower()[:20]
    try:
        return int(text, 16) if text.startswith("0x") else int(float(text))
    except (ValueError, OverflowError):
        return None
