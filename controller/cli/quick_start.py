"""What the commands that must start quickly spare the interpreter. benchmarks/startup.py times them."""

import atexit
import gc
import importlib
import sys
from types import ModuleType
from typing import Any

QUICK = ("stop", "off", "plan")

_YOUNG_OBJECTS = 50_000  # between two collections: more than such a command makes in all


def hasten(command: str) -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    if command != "plan":  # a user's planner may leave a file for the last collection to close
        atexit.register(gc.freeze)
    _defer_metadata()


def _defer_metadata() -> None:
    """pydantic imports importlib.metadata even with its plug-ins off, which is a twentieth of our time.

    A stand-in takes its place until something in it is really used.
    """
    name = "importlib.metadata"
    stand_in = ModuleType(name)

    def from_the_real_one(attribute: str) -> Any:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]
        return getattr(importlib.import_module(name), attribute)

    if name not in sys.modules:
        vars(stand_in)["__getattr__"] = from_the_real_one
        sys.modules[name] = vars(importlib)["metadata"] = stand_in
