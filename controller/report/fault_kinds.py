"""Every kind of fault that the daemon reports, and how a long list of faults is shortened for people."""

from collections.abc import Iterable
from enum import StrEnum, auto

from chargectl.controller.report.status import FaultStatus
from chargectl.controller.report.words import some

_SHOWN_SINGLY = 5  # the most lines that one kind of fault gets


class FaultKind(StrEnum):
    """The values are the `kind` of a fault in the status, and docs/interfaces.md explains each."""

    BOARD = auto()
    RELAY = auto()
    OUTAGE = auto()
    DEAD = auto()
    OVERVOLTAGE = auto()
    SILENT = auto()
    PAYLOAD = auto()
    COARSE = auto()
    CLOCK = auto()
    UNCHANGING = auto()
    UNREACHABLE = auto()
    OVERLOAD = auto()
    HELD_BACK = auto()
    DOWN = auto()
    PLANNER = auto()
    LEARNER = auto()
    BROKER = auto()
    REDIS = auto()
    HTTP = auto()
    STOP = auto()
    INPUT = auto()
    STORE = auto()
    NOTE = auto()
    EDITED = auto()
    RELOAD = auto()


# The text of each present fault, by its kind and the id of what has it. The id is "" if there is only one.
Faults = dict[tuple[FaultKind, str], str]


def fault_lines(faults: Iterable[FaultStatus]) -> list[str]:
    """A line for each fault, but many of one kind are summed up, so that they cannot bury another kind."""
    by_kind: dict[str, list[FaultStatus]] = {}
    for fault in faults:
        by_kind.setdefault(fault["kind"], []).append(fault)
    lines = []
    for kind, alike in by_kind.items():
        shown = len(alike) if len(alike) <= _SHOWN_SINGLY else _SHOWN_SINGLY - 1
        lines += [fault["text"] for fault in alike[:shown]]
        if others := [fault["id"] for fault in alike[shown:]]:
            lines.append(f'{len(others)} more of the kind "{kind}": {some(others)}')
    return lines
