"""The placeholders of a user's own messages and commands."""

import re
from collections.abc import Mapping

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, DEGREES, LEASE, STEP, names_a_step
from chargectl.drivers.relays.driver import Flaws

_SAME_DEG = 0.1  # a radio may round


def placeholders(board: Board, channel: int, lease_s: float | None = None) -> dict[str, str]:
    lease = {LEASE: f"{lease_s:g}"} if lease_s else {}
    return {CHANNEL: board.channel_name(channel)} | step_placeholders() | lease


def step_placeholders(step: int = 0, count: int = 1) -> dict[str, str]:
    return {STEP: str(step), DEGREES: f"{360 * step / count:g}"}


def shows(shown: str, expected: str) -> bool:
    """Whether a radio's answer is the one expected, be it 90 or 90.0."""
    try:
        return abs(float(shown) - float(expected)) < _SAME_DEG
    except ValueError:
        return shown.strip().lower() == expected.lower()


def filled(template: str, values: Mapping[str, str]) -> str:
    """Replaces the known placeholders. Any other braces stay, since JSON and patterns are full of them."""
    return re.sub(r"\{\w+\}", lambda found: values.get(found[0], found[0]), template)


def phase_flaws(board: Board, key: str, *, phase: str, state: str, expected: str) -> Flaws:
    """`phase` is all the text that sets a step, and `state` all that says where to read it."""
    if state and not phase:
        yield key, "reads a phase step back, and has nothing that sets one apart from the on. Add that."
    if phase and not (names_a_step(phase) and names_a_step(expected)):
        yield key, f"should have {STEP} or {DEGREES} in its phase and its phase_state."
    if board.channels > 1 and any(text and CHANNEL not in text for text in (phase, state)):
        yield key, f"should have {CHANNEL} where it sets a phase, and where it reads one back."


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
