"""Named arrays as they were stored. A key that is missing, or has the wrong shape, is damage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chargectl.controller.storage.blobs import DamagedBlob

Arrays = dict[str, NDArray[Any]]


def copied(values: Mapping[str, Any], prefix: str = "") -> Arrays:
    """Copies, so that they can be packed on another thread."""
    return {prefix + key: np.array(value) for key, value in values.items()}


@dataclass(frozen=True)
class Stored:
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
