"""Sharing the inhibits between hosts through Redis, where a bench is known by its name."""

import re
from typing import TYPE_CHECKING

from chargectl.controller.shutoff.inhibit import ID, Inhibit
from chargectl.controller.shutoff.inhibits import Inhibits
from chargectl.controller.shutoff.migration import migrate_redis

if TYPE_CHECKING:  # redis-py is slow to import, and most testbeds have no Redis
    from chargectl.controller.storage.redis_state import RedisState


class RedisInhibits:
    def __init__(self, redis: "RedisState", inhibits: Inhibits) -> None:
        self._redis, self._inhibits, self._has_migrated = redis, inhibits, False

    def merge(self) -> None:
        """Both sides remember what has ended, so an old copy of either brings nothing back."""
        client, inhibits = self._redis.client, self._inhibits
        in_force, ended = self._redis.prefix + "inhibits", self._redis.prefix + "ended"
        if not self._has_migrated:
            migrate_redis(self._redis, inhibits)
            self._has_migrated = True
        theirs = {key.decode(errors="replace"): text for key, text in client.hgetall(in_force).items()}
        ours = {each.id: each for each in inhibits.read() if each.id != "doubt"}
        for key in ours.keys() | theirs.keys():
            if inhibits.has_ended(key):
                client.pipeline().sadd(ended, key).hdel(in_force, key).execute()
            elif client.sismember(ended, key):
                inhibits.note_end(key)
                client.hdel(in_force, key)
            elif key not in ours and re.fullmatch(ID, key):
                inhibits.add(self._read(key, theirs[key]))
            elif key in ours and (key not in theirs or ours[key].ends_at):  # A hold's time is kept fresh.
                client.hset(in_force, key, ours[key].model_dump_json())

    def _read(self, key: str, text: bytes) -> Inhibit:
        try:
            inhibit = Inhibit.model_validate_json(text).on_our_clock()
        except ValueError:
            inhibit = self._inhibits.damaged(key)
        return inhibit.model_copy(update={"bench": self._inhibits.bench})
