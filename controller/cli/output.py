"""How commands speak: results on standard output, everything else on standard error, and plain when piped."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from chargectl.config.errors import Fault, InputError, printable
from chargectl.controller.report.words import table as table
from chargectl.controller.storage.files import replacing

_NOTE_EVERY_S = 2.0  # often enough to show life, and seldom enough for a log


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line, 100_000), flush=True)


def warn(text: str, label: str = "warning") -> None:
    print(f"{label}: {printable(text)}" if label else printable(text), file=sys.stderr, flush=True)


def warn_not_off(faults: Mapping[str, str]) -> None:
    for board, fault in faults.items():
        warn(f'board "{board}" MAY STILL BE ON: {fault}', "error")


def emit(document: object) -> None:
    print(json.dumps(document), flush=True)


def report(as_json: bool, document: object, lines: Iterable[str]) -> None:
    if as_json:
        emit(document)
    else:
        say(*lines)


def confirm(question: str, yes: bool) -> None:
    """Ask the user before anything transmits, and raise unless the answer is yes."""
    if yes:
        return
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        print(file=sys.stderr)
        raise InputError(
            "There is nobody to answer, so nothing was switched on. To go ahead unasked, add --yes."
        )
    if answer.strip().lower() not in ("y", "yes"):
        raise Fault("Nothing was switched on, since the answer was not yes.")


@contextmanager
def progress(
    title: str, total: float | None, worthwhile: bool = True, *, logged: bool = False
) -> Iterator[Callable[..., None]]:
    """Yields `show(done, note)`, which draws a bar on a terminal. Elsewhere, `logged` prints the notes."""
    if logged and not sys.stderr.isatty():
        yield _note_printer(title)
        return
    if not worthwhile or not sys.stderr.isatty():
        yield lambda done, note="": None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    name, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
    columns = name, BarColumn(24), TaskProgressColumn(), TimeElapsedColumn(), note
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(title), total=total, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=printable(note))


def _note_printer(title: str) -> Callable[..., None]:
    due = time.monotonic()

    def show(done: float, note: str = "") -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _NOTE_EVERY_S
            warn(note, title)

    return show


@contextmanager
def writing(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that replaces any old one only once it is whole."""
    if path is None or str(path) == "-":
        yield sys.stdout
        return
    try:
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Check the folder and the disk."
        ) from None


def check_target(*paths: Path | None) -> None:
    """Refuse a path that cannot be written. Call it before long work, so that the result is not lost."""
    for path in paths:
        if path and (not path.absolute().parent.is_dir() or path.is_dir()):
            raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")


def check_plot(path: Path | None) -> None:
    """Refuse a plot that could not be drawn or saved. Call it before long work."""
    if path:
        from chargectl.controller.experiments.plots.saving import require_matplotlib

        check_target(path)
        if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
            raise InputError(f"{path}: a plot's name should end in .png, .svg, .pdf or .jpg. Rename it.")
        require_matplotlib()
