"""What every versioned format does with a file from a later release."""

from chargectl.config.errors import InputError


def refuse_if_later(what: object, found: int, supported: int) -> None:
    if found > supported:
        raise InputError(f"{what}: is version {found}, and this chargectl reads {supported}. Upgrade it.")
