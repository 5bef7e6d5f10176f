"""Sharing stops between hosts through Redis."""

import re
from typing import TYPE_CHECKING

from chargectl.controller.shutoff.stops import Stops

if TYPE_CHECKING:  # redis-py is slow to import, and most testbeds have no Redis
    from chargectl.controller.storage.redis_state import RedisState

_TOKEN = re.compile(r"[\w-]{1,64}", re.ASCII)


class RedisStops:
    def __init__(self, redis: "RedisState") -> None:
        self._client = redis.client
        self._active_key, self._released_key = redis.prefix + "stops", redis.prefix + "released"
        self._told_released: set[str] = set()

    def merge(self, stops: Stops) -> None:
        """Make the state folder and Redis hold the same stops.

        Both remember which stops were released, so an old copy of either brings none back.
        """
        client, active, released = self._client, self._active_key, self._released_key
        theirs = {
            key.decode(errors="replace"): text.decode(errors="replace")
            for key, text in client.hgetall(active).items()
        }
        ours, done = stops.known(), stops.released()
        if news := (done - self._told_released) | (done & theirs.keys()):
            client.sadd(released, *news)
            client.hdel(active, *news)
            self._told_released = done
        for token in {*ours, *filter(_TOKEN.fullmatch, theirs)} - done:
            if client.sismember(released, token):
                client.hdel(active, token)
                stops.release([token])
            elif token not in theirs:
                client.hset(active, token, ours[token])
            elif token not in ours:
                stops.add({token: theirs[token]})
