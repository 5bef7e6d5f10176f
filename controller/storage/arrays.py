"""Named arrays as compressed bytes. Nothing is pickled, so a stored blob cannot run code."""

import io
import zipfile
import zlib
from collections.abc import Container, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chargectl.controller.storage.blobs import DamagedBlob

Arrays = dict[str, NDArray[Any]]


def copied(values: Mapping[str, Any], prefix: str = "") -> Arrays:
    """Copies, so that they can be packed on another thread."""
    return {prefix + key: np.array(value) for key, value in values.items()}


def attributes(owner: object, paths: Mapping[str, str]) -> dict[str, Any]:
    """`paths` gives, for each stored key, the dotted path from `owner` to the attribute that it holds."""
    return {key: attrgetter(path)(owner) for key, path in paths.items()}


@dataclass(frozen=True)
class Stored:
    """Unpacked arrays. A key that is missing, or has the wrong shape, raises DamagedBlob."""

    arrays: Mapping[str, NDArray[Any]]
    prefix: str = ""

    def under(self, prefix: str) -> "Stored":
        return Stored(self.arrays, self.prefix + prefix)

    def array(self, key: str, like: NDArray[Any] | None = None) -> NDArray[Any]:
        if (array := self.arrays.get(self.prefix + key)) is None:
            raise DamagedBlob(f'it lacks "{self.prefix}{key}"')
        if like is not None and array.shape != like.shape:
            raise DamagedBlob(f'its "{self.prefix}{key}" has the shape {array.shape}, not {like.shape}')
        return array.copy()

    def value(self, key: str) -> Any:
        return self.array(key, like=np.zeros(())).item()

    def restore(self, owner: object, paths: Mapping[str, str], any_shape: Container[str] = ()) -> None:
        """The reverse of `attributes`. An array must keep its shape, unless its key is in `any_shape`."""
        for key, present in attributes(owner, paths).items():
            parent, _, name = paths[key].rpartition(".")
            if isinstance(present, np.ndarray):
                value = self.array(key, like=None if key in any_shape else present)
            else:
                value = self.value(key)
            setattr(attrgetter(parent)(owner) if parent else owner, name, value)


def pack_arrays(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return zlib.compress(buffer.getbuffer(), 1)


def unpack_arrays(blob: bytes) -> Arrays:
    try:
        return dict(np.load(io.BytesIO(zlib.decompress(blob)), allow_pickle=False))
    except (zlib.error, zipfile.BadZipFile, ValueError, TypeError, EOFError) as error:
        raise DamagedBlob(str(error)) from None
