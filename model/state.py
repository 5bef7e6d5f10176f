"""Copying an object's state out as arrays, and back in. A class lists its attributes in `STATE`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


def dump(owner: Any, prefix: str = "", only: Sequence[str] = ()) -> Arrays:
    arrays: Arrays = {}
    for name in only or owner.STATE:
        value = getattr(owner, name)
        if hasattr(value, "STATE"):
            arrays |= dump(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = np.array(value)
    return arrays


def restore(owner: Any, arrays: Mapping[str, NDArray[Any]], prefix: str = "") -> None:
    """An attribute that the arrays lack keeps its value."""
    for name in owner.STATE:
        value = getattr(owner, name)
        if hasattr(value, "STATE"):
            restore(value, arrays, f"{prefix}{name}.")
        elif (saved := arrays.get(prefix + name)) is not None:
            setattr(owner, name, saved.copy() if saved.ndim else saved.item())
