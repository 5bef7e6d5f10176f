"""Holding the lease that lets one daemon drive a testbed."""

import math
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from chargectl.config.schema import Store
from chargectl.controller.storage.shared import REDIS_ERRORS, Shared
from chargectl.controller.storage.stops import Stops

_POLL_S = 0.1  # which is also how soon a stop from another host is seen


class Lease:
    def __init__(
        self, shared: Shared, stops: Stops, seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._shared, self._stops, self._seconds, self._clock = shared, stops, seconds, clock
        self._token = secrets.token_hex(8)
        self.usable_until = -math.inf
        self.taken = False  # by another daemon, when we last could tell
        self.error: str | None = None
        self._theirs_until = -math.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lease", daemon=True)

    def start(self) -> None:
        self.poll()
        self._thread.start()

    def poll(self) -> None:
        sent = self._clock()
        try:
            self._shared.merge_stops(self._stops)  # first, so that a new holder knows of any stop
            # A restarted Redis has forgotten the lease, but its holder has not.
            held, left_s = self._shared.claim(self._token, self._seconds, sent >= self._theirs_until)
        except REDIS_ERRORS as error:
            self.error = f"Redis at {self._shared.address}: {str(error).rstrip('.')}"
            return
        self.error = None
        if held:
            self.usable_until, self.taken = sent + Store.USABLE * self._seconds, False
        elif left_s is not None:
            self.usable_until, self.taken, self._theirs_until = -math.inf, True, self._clock() + left_s

    def close(self, everything_off: bool) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(2)
        if everything_off and not self.error:
            with suppress(*REDIS_ERRORS):
                self._shared.hand_back(self._token)

    def _run(self) -> None:
        while not self._closing.wait(_POLL_S):
            self.poll()
