"""Passwords and tokens, which live outside the testbed file."""

import os
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.text import read_text


def read_secret(file: str | None, variable: str | None) -> str | None:
    if file:
        secret, origin = read_text(Path(file), "utf-8").strip("\n"), file
    elif variable:
        secret, origin = os.environ.get(variable, ""), f"The environment variable {variable}"
    else:
        return None
    if not secret:
        raise InputError(f"{origin} is empty or unset. Put the password or token in it.")
    return secret
