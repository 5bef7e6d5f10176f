"""The one clock for durations. It never steps, and unlike `time.monotonic` it runs on through a suspend."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

Clock = Callable[[], float]

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # On macOS, CLOCK_MONOTONIC counts sleep.


def now() -> float:
    return time.clock_gettime(_CLOCK)


def boot_id() -> str | None:
    """Times from `now` can be compared between processes for which this is the same."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None
