"""What daemons on one testbed share through Redis: the lease, the stop, and the live state."""

import ssl
from collections.abc import Iterator, Mapping
from contextlib import suppress
from inspect import signature
from typing import Any, Self
from urllib.parse import parse_qsl, urlencode, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from chargectl.config.errors import Flaw, InputError
from chargectl.config.secrets import read_secret

REDIS_ERRORS = (redis.RedisError, OSError)

_TIMEOUT_S = 0.5  # ample on a lab's network, and within the shortest lease
_FREE_EXPIRY_S = 600  # far longer than a standby needs to notice
_FREE = b"free"  # the value that a holder leaves in the lease once it has switched everything off
# The options of redis-py that a URL can express, and that leave replies as bytes.
_URL_OPTIONS = {
    "db", "username", "password", "client_name", "protocol", "health_check_interval", "max_connections",
    "socket_timeout", "socket_connect_timeout", "socket_keepalive", "retry_on_timeout",
    "ssl_cert_reqs", "ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile", "ssl_password",
    "ssl_check_hostname", "ssl_ciphers", "ssl_min_version",
}  # fmt: skip


def _client(url: str) -> redis.Redis:
    """With the library's own retries, one call to a frozen server would block for up to a minute."""
    options: dict[str, Any] = {"socket_timeout": _TIMEOUT_S, "socket_connect_timeout": _TIMEOUT_S}
    if url.startswith("rediss:"):
        # Before version 6, redis-py takes any host's certificate. Options in the URL override these.
        options["ssl_check_hostname"] = "ssl_cert_reqs=none" not in url.lower()
        if "ssl_exclude_verify_flags" in signature(redis.SSLConnection).parameters:
            options["ssl_exclude_verify_flags"] = [ssl.VERIFY_X509_STRICT]  # as for the broker
    return redis.Redis.from_url(url, retry=Retry(NoBackoff(), 0), **options)


def _is_usable(url: str) -> bool:
    """redis-py takes any option, and fails on a wrong one only when it makes a connection."""
    try:
        _client(url).connection_pool.make_connection()
    except Exception:
        return False
    return True


def url_flaws(url: str) -> Iterator[Flaw]:
    """The texts quote no value, since the URL may hold a password."""
    place, (address, _, query) = ("store", "redis_url"), url.partition("?")
    if not _is_usable(address):
        yield Flaw(place, "should look like redis://host:6379/0. Mend it.")
        return
    for option, value in parse_qsl(query):
        if option not in _URL_OPTIONS or not _is_usable(f"{address}?{urlencode({option: value})}"):
            cure = (
                "For TLS use rediss://, and without it redis://" if "ssl" in option else "Mend or remove it"
            )
            yield Flaw(
                place, f'has the option "{option}", which is unknown here or has a wrong value. {cure}.'
            )


class RedisState:
    def __init__(self, client: redis.Redis, name: str, address: str = "") -> None:
        self.client: Any = client
        self.prefix, self.address = f"chargectl:{name}:", address

    @classmethod
    def at(
        cls, url: str, name: str, password_file: str | None = None, password_env: str | None = None
    ) -> Self:
        """Connects to nothing yet."""
        for flaw in url_flaws(url):
            raise InputError(f"store.redis_url {flaw.text}")
        client = _client(url)
        if password := read_secret(password_file, password_env):
            client.connection_pool.connection_kwargs["password"] = password
        parts = urlsplit(url)
        return cls(client, name, parts.netloc.rpartition("@")[2] or parts.path)  # without any password

    def claim(self, token: str, seconds: float, may_take: bool) -> tuple[bool, float | None]:
        """Renew or take the lease. Returns whether we hold it, and if another does, its seconds left.

        A lease that has vanished without being handed back is taken only with `may_take`. Redis may have
        restarted and forgotten it, while its holder still drives the boards.
        """
        key = self.prefix + "lease"
        with self.client.pipeline() as pipe:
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
        key = self.prefix + "lease"
        with self.client.pipeline() as pipe:
            pipe.watch(key)
            if pipe.get(key) == token.encode():
                pipe.multi()
                pipe.set(key, _FREE, ex=_FREE_EXPIRY_S)
                pipe.execute()

    def live(self, key: str) -> bytes | None:
        """None if Redis is down too: the state folder has a copy, and the lease reports the fault."""
        with suppress(*REDIS_ERRORS):
            value: bytes | None = self.client.get(self.prefix + key)
            return value
        return None

    def set_live(self, values: Mapping[str, bytes]) -> None:
        with suppress(*REDIS_ERRORS):
            self.client.mset({self.prefix + key: value for key, value in values.items()})
