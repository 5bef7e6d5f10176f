"""How an off ended on each board, as every command and route tells it."""

from collections.abc import Mapping
from typing import Any, TypedDict

from chargectl.drivers.relays.reports import OffOutcome

Outcomes = Mapping[str, OffOutcome]

_WORDS = {"confirmed": "off", "unconfirmed": "written off, unconfirmed", "failed": "may still be on"}


class OffReport(TypedDict):
    off: list[str]  # every board that took the off, confirmed or not
    unconfirmed: list[str]  # those of them that have no read-back
    not_off: dict[str, str]  # the others, each with the reason
    outcomes: dict[str, str]  # every board, in words


def off_report(outcomes: Outcomes) -> OffReport:
    return OffReport(
        off=[board for board, outcome in outcomes.items() if not outcome.failed],
        unconfirmed=[board for board, outcome in outcomes.items() if outcome.state == "unconfirmed"],
        not_off={board: outcome.reason or "" for board, outcome in outcomes.items() if outcome.failed},
        outcomes={board: _WORDS[outcome.state] for board, outcome in outcomes.items()},
    )


def outcomes_in(report: Mapping[str, Any]) -> dict[str, OffOutcome]:
    done = {
        b: OffOutcome("unconfirmed" if b in report["unconfirmed"] else "confirmed") for b in report["off"]
    }
    return done | {board: OffOutcome("failed", reason) for board, reason in report["not_off"].items()}


def off_lines(outcomes: Outcomes) -> list[str]:
    """Failures are left to standard error."""
    return [f'board "{board}": {_WORDS[off.state]}' for board, off in outcomes.items() if not off.failed]


def left_the_file(board: str, reason: str) -> OffOutcome:
    """The failed off of a board that only the stored wiring knows."""
    cure = f'If it is gone for good, run: ctl forget "{board}"'
    return OffOutcome("failed", f"it has left the testbed file, and {reason}. {cure}")
