"""Who gave a command, and when. A command that permits something expires with its caller."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from chargectl.drivers import clock

# A command that permits something may wait this long. `ctl` waits longer, so that it hears of a refusal.
PERMIT_S = 4.0


@dataclass(frozen=True)
class Caller:
    """A `stranger` is a user of the host who may only look, stop and hold off."""

    asked_at: float  # by `clock.now`; the earliest that it can have been
    role: Literal["operator", "stranger", "mqtt"] = "operator"
    has_left: Callable[[], bool] = lambda: False

    @property
    def left_s(self) -> float:
        """How much longer the caller will wait: 0 once it has given up or gone."""
        return 0.0 if self.has_left() else max(0.0, self.asked_at + PERMIT_S - clock.now())


class Stalls:
    """Notices that a thread has stood still, during which messages may have aged in its sockets."""

    def __init__(self, longer_than_s: float) -> None:
        self._longer_than_s, self._beat_at = longer_than_s, clock.now()
        self.began = self.ended = -math.inf  # the last stall

    def beat(self) -> bool:
        """Call this often. Returns whether a stall has just ended."""
        before, self._beat_at = self._beat_at, clock.now()
        if stalled := self._beat_at - before > self._longer_than_s:
            self.began, self.ended = before, self._beat_at
        return stalled
