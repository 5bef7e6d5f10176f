"""Off hours and inputs, in words and in the status."""

import math

from chargectl.config.off_times import OffHours
from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closure
from chargectl.controller.report.status import InhibitStatus
from chargectl.controller.report.words import duration


def closure_in_words(testbed: Testbed, closure: Closure, now: float, whom: str) -> str:
    entry = testbed.limits.off_times[closure.source]
    what = (
        f'the off hours "{entry.name}" keep'
        if isinstance(entry, OffHours)
        else f'the input "{entry.name}" keeps'
    )
    left = f" for {duration(closure.ends - now)} more" if closure.ends < math.inf else ""
    return f"{what} {whom} off{left}" + (f", since {closure.why}" if closure.why else "")


def described(testbed: Testbed, closure: Closure, to_unix_s: float) -> InhibitStatus:
    entry = testbed.limits.off_times[closure.source]
    is_hours = isinstance(entry, OffHours)
    by = f'the {"off hours" if is_hours else "input"} "{entry.name}"'
    return InhibitStatus(
        id=entry.name,
        kind="hours" if is_hours else "input",
        chargers=entry.chargers or testbed.charger_ids,
        by=f"{by} ({closure.why})" if closure.why else by,
        since=round(closure.begins + to_unix_s, 2),
        until=round(closure.ends + to_unix_s, 2) if closure.ends < math.inf else None,
    )
