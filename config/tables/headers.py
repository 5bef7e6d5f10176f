"""Which line of a text table is its header."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import Skipped, TextRow, is_number, split_list, split_unit

IsKnownTitle = Callable[[str], bool]  # whether a title is one that this kind of table has

_SEARCHED_LINES = 30  # a header is not looked for below a longer preamble
_LONGEST_TITLE = 5  # words, as in "RF input power in dBm"
# Units that a table with no header is never read in. One that follows a number is only part of a remark.
_UNIT = re.compile(r"(?<!\d )\b([mµμun]?W|[µμun]?J|[cm]m|ft|feet|inches)\b")


@dataclass(frozen=True)
class TextLine(TextRow):
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "//", "% ")) or self.cells[0].startswith("# ")


def holds_number(cell: str) -> bool:
    """Whether it is a number, a number with a unit, or a list of numbers."""
    return is_number(split_unit(cell)[0]) or all(is_number(split_unit(part)[0]) for part in split_list(cell))


def has_number(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells)) or (len(cells) > 1 and any(map(holds_number, cells)))


def usual_width(rows: Sequence[TextRow]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(
    lines: list[TextLine], known: IsKnownTitle, *, by_blanks: bool
) -> tuple[list[str] | None, int, list[Skipped]]:
    """The header if there is one, the line at which the data starts, and the titles above."""
    top = lines[:_SEARCHED_LINES]
    width = usual_width([line for line in lines[: 10 * len(top)] if _is_data(line)])
    titles = [_titles(line, width, known, by_blanks) for line in top]
    scores = [sum(map(known, cells)) * (len(cells) > 1) for cells in titles]
    if any(scores):
        # A comment may name the same columns as the header below it, so on a tie the header wins.
        scoring = [number for number, score in enumerate(scores) if score]
        best = max(scoring, key=lambda n: (scores[n], len(titles[n]) == width, not top[n].is_comment))
        # An id or a note in the data can be a column's name by chance.
        if scores[best] > 1 or not any(map(is_number, titles[best])):
            if by_blanks and len(titles[best]) > width > 0 and re.search(r"[(\[]", top[best].text):
                raise _unfitting(top[best], width)
            return titles[best], best + 1, _above(top[:best])
    start = next((n for n, line in enumerate(top) if _is_data(line)), None)
    if start is None:
        start = next((n for n, line in enumerate(top) if has_number(line.cells)), len(top))
    if start and not top[start - 1].is_comment:
        above = titles[start - 1]
        is_sentence = by_blanks and any(map(_UNIT.fullmatch, above))
        if len(above) == usual_width(lines[start:]) and not is_sentence:
            return above, start, _above(top[: start - 1])
    for line in top[:start]:
        if _UNIT.search(line.text) and start < len(lines):
            raise _unfitting(line, width)
    return None, start, _above(top[:start])


def _is_data(line: TextLine) -> bool:
    return len(line.cells) > 1 and has_number(line.cells) and not line.is_comment


def _above(lines: list[TextLine]) -> list[Skipped]:
    return [Skipped(line.place, "a comment" if line.is_comment else "a title", line.text) for line in lines]


def _unfitting(line: TextLine, width: int) -> InputError:
    return InputError(
        f'{line.place}: "{line.text[:80]}" names a unit, but cannot be matched to the {width} columns below. '
        "Write a header with one title for each column, such as x_cm, or remove the line."
    )


def _titles(line: TextLine, width: int, known: IsKnownTitle, by_blanks: bool) -> list[str]:
    """The line's cells if it were the header, which may be written as a comment."""
    cells = [line.cells[0].lstrip("#%/ "), *line.cells[1:]]
    if line.cells[0] in ("#", "%", "//"):
        cells = line.cells if len(cells) == width and not by_blanks else cells[1:]
    if (not by_blanks and len(cells) > 1) or len(cells) == width or _is_data(line):
        return cells
    if len(cells) == 1 and not line.is_comment and not re.search(r"[(\[]", line.text):
        return cells
    text = line.text.lstrip("#%/ ")
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", text)  # each with the unit after it
    ways = (
        words,
        re.split(r"\s{2,}", text),
        re.split(r"\s*[,;]\s*", text),
        _joined(words, known),
        re.split(r"(?<=[)\]])\s+", text),
    )
    fitting = [way for way in ways if len(way) == width]
    return max(
        fitting, key=lambda way: sum(map(known, way)), default=_joined(words, known) if by_blanks else cells
    )


def _joined(words: list[str], known: IsKnownTitle) -> list[str]:
    """The words, with each run that makes a known title joined."""
    titles, start = [], 0
    while start < len(words):
        runs = (words[start : start + length] for length in range(_LONGEST_TITLE, 1, -1))
        run = next((run for run in runs if known(" ".join(run))), words[start : start + 1])
        titles.append(" ".join(run))
        start += len(run)
    return titles
