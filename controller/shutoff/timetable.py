"""The off hours of the coming days, on the controller's own clock."""

import math
from datetime import date, datetime, timedelta

from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closure
from chargectl.drivers.telemetry.payload import EARLIEST

A_MONDAY = datetime(2027, 1, 4)  # Virtual time starts here, unless it is told otherwise.
_DAYS = range(-2, 10)  # These hold a whole week ahead, until they are listed afresh a day later.
_DAY_S = 86400.0
_STEP_S = 0.05  # The calendar has been stepped if it moves this far against our clock.


class Timetable:
    def __init__(self, testbed: Testbed) -> None:
        self._entries, self._offset_s, self._listed_at = testbed.limits.off_hours, math.inf, -math.inf
        self._closures: list[Closure] = []

    def closures(self, now: float, unix_s: float) -> list[Closure]:
        """`unix_s` is `now` by the calendar. The list stays the same for as long as it is right."""
        if self._entries and (abs(unix_s - now - self._offset_s) > _STEP_S or now > self._listed_at + _DAY_S):
            self._offset_s, self._listed_at, today = unix_s - now, now, date.fromtimestamp(unix_s)
            self._closures = [
                Closure(source, span[0] - self._offset_s, span[1] - self._offset_s)
                for source, entry in enumerate(self._entries)
                for days in _DAYS
                if (span := entry.span_on(today + timedelta(days))) and span[1] > unix_s
            ]
        return self._closures

    def on_this_host(self, now: float, unix_s: float) -> list[Closure]:
        """A host that has started with no battery for its clock cannot tell the off hours from the others."""
        if unix_s < EARLIEST:
            return [
                Closure(n, 0, math.inf, "this host's clock is not set") for n in range(len(self._entries))
            ]
        return self.closures(now, unix_s)
