"""Holding the lease that lets one daemon drive a testbed.

redis-py's `Lock` is not used, because it takes any lock whose key is absent. A Redis that has restarted has
forgotten a lease on which its holder is still transmitting, so an absent lease must be waited out, while one
that was handed back may be taken at once. `Lock` cannot tell the two apart, or say how long to wait.
"""

import math
import secrets
import threading
from contextlib import suppress

from chargectl.config.schema import Store
from chargectl.controller.shutoff.inhibits import Inhibits
from chargectl.controller.shutoff.redis_inhibits import RedisInhibits
from chargectl.controller.storage.redis_state import REDIS_ERRORS, RedisState
from chargectl.drivers.clock import Clock, now

_POLL_S = 0.1  # this is also how soon a stop from another host is seen
_LONGEST_POLL_S = 2.0  # a poll makes a few calls to Redis, and each has a timeout


class Lease:
    def __init__(self, redis: RedisState, inhibits: Inhibits, seconds: float, clock: Clock = now) -> None:
        self._redis, self._seconds, self._clock = redis, seconds, clock
        self._inhibits = RedisInhibits(redis, inhibits)
        self._token = secrets.token_hex(8)
        self.usable_until = -math.inf
        self.taken = False  # whether another daemon had the lease when Redis last answered
        self.held_last = False  # no other daemon is known to have had it since we did
        self.error: str | None = None
        self._theirs_until = -math.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lease", daemon=True)

    @property
    def is_held(self) -> bool:
        return self._clock() < self.usable_until

    def start(self) -> None:
        self.poll()
        self._thread.start()

    def poll(self) -> None:
        sent = self._clock()
        try:
            self._inhibits.merge()  # first, so that a new holder knows of any stop
            # A restarted Redis has forgotten the lease, but its holder has not.
            held, left_s = self._redis.claim(self._token, self._seconds, sent >= self._theirs_until)
        except REDIS_ERRORS as error:
            self.error = f"Redis at {self._redis.address}: {str(error).rstrip('.')}"
            return
        self.error = None
        if held:
            self.usable_until, self.taken = sent + Store.USABLE * self._seconds, False
            self.held_last = True
        elif left_s is not None:
            self.usable_until, self.taken, self._theirs_until = -math.inf, True, self._clock() + left_s
            self.held_last = False

    def share_inhibits(self) -> bool:
        """Send our inhibits to Redis at once, from any thread. Returns whether Redis has them."""
        with suppress(*REDIS_ERRORS):
            self._inhibits.merge()
            return True
        return False

    def close(self, everything_off: bool) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_LONGEST_POLL_S)
        if not self.error and self.share_inhibits() and everything_off:
            with suppress(*REDIS_ERRORS):
                self._redis.hand_back(self._token)

    def _run(self) -> None:
        while not self._closing.wait(_POLL_S):
            self.poll()
