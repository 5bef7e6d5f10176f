"""What daemons on one testbed share through Redis: the lease, the stop, and the live state."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from chargectl.config.errors import InputError
from chargectl.controller.storage.stops import Stops

REDIS_ERRORS = (redis.RedisError, OSError)

_TIMEOUT_S = 0.5
_FREE = b"free"  # left by a holder that has switched everything off
_TOKEN = re.compile(r"[\w-]{1,64}", re.ASCII)


class Shared:
    def __init__(self, client: redis.Redis, name: str, address: str = "") -> None:
        self._client: Any = client
        self._prefix, self.address = f"chargectl:{name}:", address

    @classmethod
    def at(cls, url: str, name: str) -> Self:
        """With the library's own retries, one call to a frozen server would block for up to a minute."""
        try:
            client = redis.Redis.from_url(
                url, socket_timeout=_TIMEOUT_S, socket_connect_timeout=_TIMEOUT_S, retry=Retry(NoBackoff(), 0)
            )
        except ValueError:
            raise InputError("store.redis_url should look like redis://host:6379/0. Mend it.") from None
        parts = urlsplit(url)
        return cls(client, name, parts.netloc.rpartition("@")[2] or parts.path)  # without any password

    def claim(self, token: str, seconds: float, may_take: bool) -> tuple[bool, float | None]:
        """Renew or take the lease. Returns whether we hold it, and else its holder's time left.

        A lease that was not handed back is taken only with `may_take`.
        """
        key = self._prefix + "lease"
        with self._client.pipeline() as pipe:
            pipe.watch(key)
            holder = pipe.get(key)
            if holder not in (None, _FREE, token.encode()):
                return False, max(pipe.pttl(key), 0) / 1e3
            if holder is None and not may_take:
                return False, None
            pipe.multi()
            pipe.set(key, token, px=int(seconds * 1e3))
            try:
                pipe.execute()
            except redis.WatchError:
                return False, None
        return True, None

    def hand_back(self, token: str) -> None:
        key = self._prefix + "lease"
        with self._client.pipeline() as pipe:
            pipe.watch(key)
            if pipe.get(key) == token.encode():
                pipe.multi()
                pipe.set(key, _FREE, ex=600)
                pipe.execute()

    def merge_stops(self, stops: Stops) -> None:
        """Afterwards the folder and Redis have the same stops."""
        client, active, released = self._client, self._prefix + "stops", self._prefix + "released"
        if done := stops.released():
            client.sadd(released, *done)
            client.hdel(active, *done)
            stops.forget(done)
        theirs = {
            key.decode(errors="replace"): text.decode(errors="replace")
            for key, text in client.hgetall(active).items()
        }
        ours = stops.tokens()
        for token in {*ours, *filter(_TOKEN.fullmatch, theirs)} - set(stops.released()):
            if client.sismember(released, token):
                client.hdel(active, token)
                stops.release([token])
            elif token not in theirs:
                client.hset(active, token, stops.reason(token))
            elif token not in ours:
                stops.add({token: theirs[token]})

    def live(self, key: str) -> bytes | None:
        """None if Redis is down too: the state folder has a copy, and the lease reports the fault."""
        with suppress(*REDIS_ERRORS):
            value: bytes | None = self._client.get(self._prefix + key)
            return value
        return None

    def set_live(self, values: Mapping[str, bytes]) -> None:
        with suppress(*REDIS_ERRORS):
            self._client.mset({self._prefix + key: value for key, value in values.items()})
