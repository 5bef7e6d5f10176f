"""JSON as compressed bytes, and the error for any stored bytes that cannot be read."""

import json
import zlib
from typing import Any


class DamagedBlob(Exception):
    """The bytes are not what was stored."""


def pack_json(value: Any) -> bytes:
    return zlib.compress(json.dumps(value, separators=(",", ":")).encode(), 3)


def unpack_json(blob: bytes) -> Any:
    try:
        return json.loads(zlib.decompress(blob))
    except (zlib.error, ValueError, TypeError) as error:
        raise DamagedBlob(str(error)) from None
