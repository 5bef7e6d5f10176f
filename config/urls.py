"""The check on a key that holds a URL."""

from collections.abc import Callable
from urllib.parse import urlsplit


def url_with(*schemes: str) -> Callable[[str], str]:
    def check(url: str) -> str:
        try:
            parts = urlsplit(url)
            valid = parts.scheme in schemes and (parts.hostname or parts.scheme == "unix") and parts.port != 0
            (parts.hostname or "").encode("idna")
        except ValueError:
            valid = False
        if not valid:
            raise ValueError(f"should look like {schemes[0]}://host:port or {schemes[1]}://host:port")
        return url

    return check
