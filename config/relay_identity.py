"""What makes a relay the same one in another version of the testbed file."""

import os
from collections.abc import Iterable
from typing import NamedTuple

Location = tuple[str, int]  # a board's address as the file gives it, and its unit


class RelayIdentity(NamedTuple):
    """It is stored as a list of its fields, in this order."""

    address: str  # its board's port as the file gives it, or where the commands of a switch go
    unit: int
    channel: str  # its number from 1, or its entry in `channel_names`
    board: str


def resolved(address: str) -> str:
    """One spelling for all the names of a port. Links can change, so the result is never stored."""
    if "://" not in address:
        return os.path.realpath(address)
    return address.replace("://localhost", "://127.0.0.1").replace(":1883 ", " ").removesuffix(":502")


def place_of(location: Location) -> Location:
    """What makes a board the same one, under whichever id and whichever name of its port."""
    return resolved(location[0]), location[1]


class RelayFinder:
    """Finds the relays of an earlier file among those of the present one."""

    def __init__(self, present: Iterable[RelayIdentity | None]) -> None:
        numbered = [(number, relay) for number, relay in enumerate(present) if relay]
        addresses = {address: resolved(address) for address in {relay.address for _, relay in numbered}}
        self._by_place = {(addresses[r.address], r.unit, r.channel): number for number, r in numbered}
        self._by_board = {(relay.board, relay.channel): number for number, relay in numbered}
        self._units = {place[:2] for place in self._by_place}

    def find(self, old: RelayIdentity) -> int | None:
        """Its index among the present relays. If its address is gone, it is looked up by its board's id."""
        unit = resolved(old.address), old.unit
        if unit in self._units:
            return self._by_place.get((*unit, old.channel))
        return self._by_board.get((old.board, old.channel))
