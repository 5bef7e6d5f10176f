"""The errors that reach a user: bad input, and faults while running."""

from collections.abc import Iterable
from typing import NamedTuple

Place = tuple[str | int, ...]


class Flaw(NamedTuple):
    """Something wrong at a place in a file, such as ("chargers", 2, "channel")."""

    place: Place
    text: str
    of_placement: bool = False  # `ctl place` mends it, and so does not refuse the file for it


_MOST_CHOICES = 24  # This lists the keys of any section, but not every id of a large testbed.


class InputError(Exception):
    """Bad usage or a bad file. Each problem names its place, its cause and its cure."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Fault(Exception):
    """Something went wrong while running, through no fault of the input. Exit code 1."""


class PlannerError(Fault):
    """A planner raised, or returned what it should not. `trace` is its own traceback, if it has one."""

    def __init__(self, planner: str, problem: str, trace: str = "") -> None:
        super().__init__(planner, problem, trace)  # Pickling needs these, to cross between processes.
        self.planner, self.problem, self.trace = planner, problem, trace

    def __str__(self) -> str:
        return f'The planner "{self.planner}" {self.problem}.'


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else the choices."""
    import difflib  # here, so that an emergency stop does not wait for it

    names = list(known)
    if close := difflib.get_close_matches(word, names, n=1, cutoff=0.5):
        return f'Did you mean "{close[0]}"?'
    if not names:
        return "There are none."
    more = f", and {len(names) - _MOST_CHOICES} more" if len(names) > _MOST_CHOICES else ""
    return f"Use one of: {', '.join(names[:_MOST_CHOICES])}{more}."


def printable(text: object, limit: int = 2000) -> str:
    """Text from a file or the network, made safe for one line of a log or a terminal."""
    whole = str(text)
    cut = whole[:limit] + "..." if len(whole) > limit else whole
    if cut.isprintable():
        return cut
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in cut)


def refuse_if_later(what: object, found: int, supported: int) -> None:
    if found > supported:
        raise InputError(f"{what}: is version {found}, and this chargectl reads {supported}. Upgrade it.")
