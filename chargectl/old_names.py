"""The two modules that release 0.1 documented for plug-ins, under the names that it gave them."""

import sys
from importlib import import_module


def forward(old_name: str) -> None:
    """Make `old_name` the very module that `chargectl.<old_name>` is, so that its classes exist only once."""
    top, package, _ = old_name.split(".")
    for name in (f"{top}.{package}", old_name):
        sys.modules[name] = import_module(f"chargectl.{name}")
    setattr(sys.modules[top], package, sys.modules[f"{top}.{package}"])
