"""Relays whose read-back disagrees with what was written."""

from collections.abc import Sequence

TRIES = 3  # one lost frame, or a coil that is slow to show, is no fault

_FIRST_REST_S = 10.0  # of a relay that does not close; it doubles each time
_LONGEST_REST_S = 3600.0


class Mismatches:
    """A relay that will not close is rested, while the board's others go on."""

    def __init__(self, channels: int) -> None:
        self._counts = [0] * channels
        self._rest_s: dict[int, float] = {}
        self._rest_until: dict[int, float] = {}

    @property
    def not_closing(self) -> list[int]:
        return sorted(self._rest_s)

    def rests(self, channel: int, now: float) -> bool:
        return channel in self._rest_until and now < self._rest_until[channel]

    def compare(self, written: Sequence[bool | None], read: Sequence[bool | None], now: float) -> list[int]:
        """Returns the channels that will not open."""
        stuck = []
        for channel, on in enumerate(read):
            self._counts[channel] = self._counts[channel] + 1 if on != written[channel] else 0
            lasting = self._counts[channel] >= TRIES
            if on and lasting:
                stuck.append(channel)
            elif on and written[channel]:
                self._rest_s.pop(channel, None)
                self._rest_until.pop(channel, None)
            elif lasting:
                rest_s = min(2 * self._rest_s.get(channel, 0) or _FIRST_REST_S, _LONGEST_REST_S)
                self._rest_s[channel], self._rest_until[channel] = rest_s, now + rest_s
        return stuck
