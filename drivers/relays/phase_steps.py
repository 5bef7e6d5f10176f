"""The phase steps that a board's driver passes on to software radios."""

import math
from collections.abc import Mapping

from chargectl.drivers import clock
from chargectl.drivers.relays.driver import BoardError, Driver, PortError

_RETRY_S = 2.0
_FRESH_S = 2.0  # A step that was sent this recently is not sent again before an on.


class SentSteps:
    def __init__(self, driver: Driver, counts: Mapping[int, int]) -> None:
        """`counts` has the number of steps, by channel."""
        self._driver, self._counts = driver, counts
        self.wanted: Mapping[int, int] = {}
        self.confirmed: dict[int, int] = {}  # a channel whose step is unknown has no entry
        self.faults: dict[int, str] = {}
        self._doubted: set[int] = set()
        self._tried_at = dict.fromkeys(counts, -math.inf)

    def is_ready(self, channel: int) -> bool:
        return self.confirmed.get(channel) == self.wanted[channel] and channel not in self._doubted

    def doubt(self, channel: int) -> None:
        """Has the step sent again before an on, since the radio may have restarted and lost it."""
        if channel in self._counts and clock.now() > self._tried_at[channel] + _FRESH_S:
            self._doubted.add(channel)

    def due(self, now: float) -> list[int]:
        resting = [channel for channel in self.faults if now < self._tried_at[channel] + _RETRY_S]
        return [channel for channel in self.wanted if not self.is_ready(channel) and channel not in resting]

    def send(self, channel: int) -> None:
        """A step that fails takes only its own charger out of use."""
        step = self.wanted[channel]
        self.confirmed.pop(channel, None)
        self._doubted.discard(channel)
        try:
            self._driver.set_step(channel, step, self._counts[channel])
        except PortError:
            raise
        except BoardError as error:
            cure = error.cure or self._driver.advice
            self.faults[channel] = (
                f"channel {channel + 1} does not confirm phase step {step}: {error}. {cure}"
            )
        else:
            self.confirmed[channel] = step
            self.faults.pop(channel, None)
        self._tried_at[channel] = clock.now()
