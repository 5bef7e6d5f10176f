"""Options that several commands share."""

import math
import re
import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from chargectl.config import choices
from chargectl.config.errors import InputError

DEFAULT_CONFIG = Path("testbed.toml")


def _shows_help() -> bool:
    """The planners and the worlds are looked up only for --help, since that is slow."""
    return bool({"-h", "--help"} & set(sys.argv))


def _world_choices() -> str:
    if not _shows_help():
        return ""
    from chargectl.sim.world import WORLD_NAMES

    return f"{', '.join(WORLD_NAMES)}, or a world file."


def _planner_choices() -> str:
    if not _shows_help():
        return ""
    from chargectl.controller.planners.registry import PLANNERS

    return f"{', '.join(PLANNERS.names())}, or a class in a file, as in mine.py:Mine."


def file(help_text: str, *names: str) -> Any:
    return typer.Option(*names, metavar="FILE", help=help_text)


def duration(help_text: str, *names: str) -> Any:
    return typer.Option(*names, metavar="DURATION", help=help_text)


Config = Annotated[
    Path,
    typer.Option("--config", "-c", envvar="CHARGECTL_CONFIG", metavar="FILE", help="The testbed file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Rehearsal = Annotated[bool, typer.Option("--rehearsal", help="Read the record of ctl sim serve instead.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Transmit without asking first.")]
Planner = Annotated[str | None, typer.Option(metavar="NAME", help=_planner_choices())]
Planners = Annotated[str, typer.Option(metavar="A,B,...", help=_planner_choices())]
Jobs = Annotated[
    int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. [default: all cores]")
]
Model = Annotated[choices.ModelName | None, typer.Option(help="The radio model.")]
Goal = Annotated[
    choices.Goal | None,
    typer.Option(help="Fill the sensors in the fewest periods, or keep them alive on the least radiation."),
]
Budget = Annotated[float | None, typer.Option(metavar="SECONDS", help="How long the planner may think.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seeds everything that is random.")]
World = Annotated[str, typer.Option(metavar="NAME_OR_FILE", help=_world_choices())]
Imperfections = Annotated[
    list[str] | None,
    typer.Option(
        "--with", metavar="KEY=VALUE", help="An imperfection, such as noise_mj=0.015, lost=0.2 or dead=c3."
    ),
]
Length = Annotated[
    str | None, duration("Run this long from full sensors. [default under sustain: 1000 periods]", "--for")
]
Since = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="From this time: 2026-03-01T10:00, or 2h for that long ago."),
]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time.")]

_UNITS = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def seconds(text: str, option: str) -> float:
    match = re.fullmatch(r"(\d{1,12}\.?\d*|\.\d+) *([a-z]*)", text.strip().lower())
    if not match or match[2] not in _UNITS:
        raise InputError(f'{option}: "{text}" is not a duration. Write one such as 30s, 5min or 2h.')
    return float(match[1]) * _UNITS[match[2]]


def optional_seconds(text: str | None, option: str) -> float | None:
    return None if text is None else seconds(text, option)


def planner_names(text: str) -> list[str]:
    from chargectl.config.plugins import normalised

    return list(dict.fromkeys(map(normalised, text.split(","))))


def positive(value: float, option: str) -> float:
    if not 0 < value < 1e9:
        raise InputError(f"{option} should be a positive number, not {value:g}.")
    return value


def time_range(since: str | None, until: str | None) -> tuple[float, float]:
    start, end = _moment(since, "--since", -math.inf), _moment(until, "--until", math.inf)
    if start > end:
        raise InputError("--since is later than --until. Swap them.")
    return start, end


def _moment(text: str | None, option: str, default: float) -> float:
    """A time with no zone is local."""
    if text is None:
        return default
    try:
        if re.fullmatch(r"\d{9,11}(\.\d*)?", text):
            return float(text)
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        try:
            return time.time() - seconds(text, option)
        except InputError:
            raise InputError(
                f'{option}: "{text}" is not a time. Write 2026-03-01T10:00, or 2h for that long ago.'
            ) from None
