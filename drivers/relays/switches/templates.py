"""The placeholders of a user's own messages and commands."""

import re
from collections.abc import Mapping

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, LEASE
from chargectl.drivers.relays.driver import Flaws


def placeholders(board: Board, channel: int, lease_s: float | None = None) -> dict[str, str]:
    name = board.channel_names[channel] if board.channel_names else str(channel + 1)
    return {CHANNEL: name} | ({LEASE: f"{lease_s:g}"} if lease_s else {})


def filled(template: str, values: Mapping[str, str]) -> str:
    """Any other braces stay, since JSON and patterns are full of them."""
    return re.sub(r"\{\w+\}", lambda found: values.get(found[0], found[0]), template)


def template_flaws(board: Board, key: str, *, on: str, off: str) -> Flaws:
    """`on` and `off` are all the text that goes out for each."""
    if board.channel_names and len(board.channel_names) != board.channels:
        yield "channel_names", f"should have one name for each of the {board.channels} channels."
    if board.channels > 1 and not (CHANNEL in on and CHANNEL in off):
        yield key, f"should have {CHANNEL} in its on and its off, since there are {board.channels} channels."
    if on == off:
        yield key, "has the same on and off. A toggle cannot be made to fail off."
    if LEASE in on and not board.lease_s:
        yield "lease_s", f"is 0, though the on has {LEASE}. Remove one of them."
    if LEASE in off:
        yield key, f"has {LEASE} in its off, which might switch on again by itself. Remove it."
