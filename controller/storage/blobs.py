"""Arrays and JSON as compressed bytes. Nothing is pickled, so a stored blob cannot run code."""

import io
import json
import zlib
from collections.abc import Mapping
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


def pack_arrays(arrays: Mapping[str, Any]) -> bytes:
    import numpy as np

    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return zlib.compress(buffer.getbuffer(), 1)


def unpack_arrays(blob: bytes) -> dict[str, Any]:
    import zipfile

    import numpy as np

    try:
        return dict(np.load(io.BytesIO(zlib.decompress(blob)), allow_pickle=False))
    except (zlib.error, zipfile.BadZipFile, ValueError, TypeError, EOFError) as error:
        raise DamagedBlob(str(error)) from None
