"""CSV, TSV and blank-separated text as rows of cells: its delimiter, its header and its data."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import (
    Skipped,
    TextRow,
    TextTable,
    check_size,
    holds_number,
    is_number,
)
from chargectl.config.units import units_named_in

IsKnownTitle = Callable[[str], bool]  # whether a title is one that this kind of table has

_DELIMITERS = "\t;,| "
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 20_000  # enough to tell the delimiter
_RULE = re.compile(r"(?=.*[-=]{3})[-=:|+ \t]*|```\w*")  # This matches the rules and code fences of Markdown.
_SEARCHED_LINES = 30  # a header is not looked for below a longer preamble
_NO_VALUE = ("", "-", "?", "n/a", "na", "nan", "none", "null", "tbd")  # no column has such a title
_LONGEST_TITLE = 5  # words, as in "RF input power in dBm"


@dataclass(frozen=True)
class TextLine(TextRow):
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "//", "% ")) or self.cells[0].startswith("# ")


def read_delimited(path: Path, text: str, known: IsKnownTitle) -> TextTable:
    check_size(path, text.count("\n"), 0)
    texts = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', texts[0].rstrip(" ")):
        delimiter, texts[0] = declared[1], ""
    else:
        filled = [line[:_SAMPLE_CHARACTERS] for line in texts if line.strip(_DELIMITERS)]
        sample = ([line for line in filled if not line.startswith("#")] or filled)[:_SAMPLE_LINES]
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(path, sample, candidate))
    lines = list(_split(path, texts, delimiter))
    check_size(path, len(lines), max((len(line.cells) for line in lines), default=0))
    header, start, skipped = find_header(lines, known, by_blanks=delimiter == " ")
    rows = _data(lines[start:], header, skipped)
    width = len(header) if header else usual_width(rows)
    for row in rows:
        if len(row.cells) > width:
            raise InputError(
                f"{row.place}: has {len(row.cells)} values where {width} are expected. "
                "Look for a stray separator, or a decimal comma in a comma-separated file."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    return TextTable(path, header, rows, delimiter, skipped)


def _data(lines: list[TextLine], header: list[str] | None, skipped: list[Skipped]) -> list[TextRow]:
    """The rows of data. The other lines are added to `skipped`."""
    hashes_are_ids = all(line.is_comment for line in lines if has_number(line.cells))  # as in #1, #2, #3
    rows: list[TextRow] = []
    for line in lines:
        could_be_data = line.is_comment and re.match(r"#[^#\s]", line.cells[0]) and has_number(line.cells)
        if could_be_data and not hashes_are_ids:
            warning = (
                f'{line.place}: "{line.cells[0][:40]}" starts with #, so the row is skipped as a comment. '
                "Put a blank after the # if it is one, or the id in quotes if it is not."
            )
            skipped.append(Skipped(line.place, "a comment", line.text, warning))
        elif line.is_comment and not could_be_data:
            skipped.append(Skipped(line.place, "a comment", line.text))
        elif line.cells == header:
            skipped.append(Skipped(line.place, "the header again", line.text))
        elif _RULE.fullmatch(line.text[:_SAMPLE_CHARACTERS]):
            skipped.append(Skipped(line.place, "a rule", line.text))
        else:
            rows.append(line)
    return rows


def _split(path: Path, texts: list[str], delimiter: str) -> Iterator[TextLine]:
    """The rows that are not empty, without their trailing empty cells."""
    if delimiter == " ":
        texts = [text.replace("\t", " ").replace("\xa0", " ").strip() for text in texts]
    # A lone quote in a comment must not open a cell. The added last line reveals a quote that stays open.
    fed = [text.replace('"', "") if _is_open_comment(text) else text for text in texts] + [""]
    reader = csv.reader((text + "\n" for text in fed), delimiter=delimiter, skipinitialspace=True)
    first = 0
    try:
        for raw in reader:
            place, text = f"{path}:{first + 1}", fed[first]
            further, first = fed[first + 1 : reader.line_num], reader.line_num
            swallows_rows = any(_is_like(text, line, delimiter) for line in further)
            if further and (first == len(fed) or swallows_rows):
                raise InputError(
                    f"{place}: a quote is opened and not closed, so it would swallow the rows below. "
                    "Close it, or remove it."
                )
            cells = [_unwrapped(cell.strip().replace("\n", " ")) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield TextLine(place, cells, text.strip())
    except csv.Error as error:
        raise InputError(f"{path}:{first + 1}: {error}. Look for an unclosed quote.") from None


def _is_open_comment(text: str) -> bool:
    return text.lstrip().startswith("#") and text.count('"') % 2 == 1


def _unwrapped(cell: str) -> str:
    """Strips the wrapping from ="007", which is how a spreadsheet is told to keep leading zeros."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _is_like(start: str, line: str, delimiter: str) -> bool:
    """Whether a line inside a quoted cell has numbers where its row has, which betrays an unclosed quote."""
    first, other = ([is_number(cell.strip(' "')) for cell in text.split(delimiter)] for text in (start, line))
    reached = max(start.rpartition('"')[0].count(delimiter) + 1, min(len(first), len(other)))
    return delimiter in line.partition('"')[0] and any(first) and first[:reached] == other[:reached]


def _fit(path: Path, sample: list[str], delimiter: str) -> tuple[int, bool, int]:
    """Ranks a delimiter by how many rows then have a number, and next by whether it splits cleanly."""
    joined = re.sub(r'(?m)(^|[\t;,|])("[^"]*")', lambda cell: cell[0].replace("\n", " "), "\n".join(sample))
    closed = [line.replace('"', "") if line.count('"') % 2 else line for line in joined.split("\n")]
    try:
        rows = [row for row in _split(path, closed, delimiter) if len(row.cells) > 1]
    except InputError:
        return 0, False, 0
    # The blanks in "s1,3 m,4 m" are not delimiters, so with blanks only a bare number counts.
    numeric = [r for r in rows if (any(map(is_number, r.cells)) if delimiter == " " else has_number(r.cells))]
    whole = not any(re.search(r"[;\t]|^\d+ +[-\d]", cell) for row in numeric for cell in row.cells)
    return len(numeric) + bool(rows), whole and delimiter != " ", -_DELIMITERS.index(delimiter)


def has_number(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells)) or (len(cells) > 1 and any(map(holds_number, cells)))


def usual_width(rows: Sequence[TextRow]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(
    lines: list[TextLine], known: IsKnownTitle, *, by_blanks: bool
) -> tuple[list[str] | None, int, list[Skipped]]:
    """The header if there is one, the line at which the data starts, and the titles above."""
    top, data = lines[:_SEARCHED_LINES], [line for line in lines[: 10 * _SEARCHED_LINES] if _is_data(line)]
    width = usual_width(data)
    numeric = [n for n in range(width) if 2 * sum(_has_number_at(line, n) for line in data) > len(data)]
    first_row = next((n for n, line in enumerate(top) if _fits(line, numeric)), len(top))
    titles = [_titles(line, width, known, by_blanks) for line in top]

    def over_numbers(cells: list[str]) -> list[str]:
        return [cells[n] for n in numeric if n < len(cells) and cells[n].lower() not in _NO_VALUE]

    def score(number: int) -> int:
        """An id or a note in the data can be a column's name by chance, but it never stands over numbers."""
        cells = titles[number]
        is_sure = any(known(cell) and not is_number(cell) for cell in over_numbers(cells))
        is_possible = (
            number <= first_row
            and all(map(known, filter(is_number, cells)))
            and (over_numbers(cells) or not numeric or all(map(known, cells)))
        )
        return sum(map(known, cells)) if len(cells) > 1 and (is_sure or is_possible) else 0

    # A comment may name the same columns as the header below it, so on a tie the header wins.
    best = max(
        range(len(top)), key=lambda n: (score(n), len(titles[n]) == width, not top[n].is_comment), default=0
    )
    if top and score(best):
        if by_blanks and len(titles[best]) > width > 0 and re.search(r"[(\[]", top[best].text):
            raise InputError(
                f'{top[best].place}: "{top[best].text[:80]}" names a unit, but cannot be matched to '
                f"the {width} columns below. Write a header with one title for each, such as x_cm."
            )
        return titles[best], best + 1, _above(top[:best], numeric)
    start = next((n for n, line in enumerate(top) if _is_data(line)), None)
    if start is None:
        start = next((n for n, line in enumerate(top) if has_number(line.cells)), 0)
    if (
        start
        and not top[start - 1].is_comment
        and len(above := titles[start - 1]) == usual_width(lines[start:])
    ):
        if numeric and not over_numbers(above):  # it is a row that leaves its numbers out
            start -= 1
        elif not (by_blanks and units_named_in(top[start - 1].text)):
            return above, start, _above(top[: start - 1], numeric)
    skipped = _above(top[:start], numeric)
    if skipped and skipped[-1].why == "a title" and skipped[-1].text.endswith((",", ";")):
        warning = (
            f"{skipped[-1].place}: may be a row with only an id, but is left out as a title. Start it with "
            "# if it is one."
        )
        skipped[-1] = replace(skipped[-1], warning=warning)
    return None, start, skipped


def _is_data(line: TextLine) -> bool:
    return len(line.cells) > 1 and has_number(line.cells) and not line.is_comment


def _has_number_at(line: TextLine, column: int) -> bool:
    return column < len(line.cells) and holds_number(line.cells[column])


def _fits(line: TextLine, numeric: list[int]) -> bool:
    """Whether it has numbers wherever the rows of data have."""
    return bool(numeric) and not line.is_comment and all(_has_number_at(line, column) for column in numeric)


def _above(lines: list[TextLine], numeric: list[int]) -> list[Skipped]:
    dropped = "looks like a row of data, but is above the header and so is left out. Move it down."
    return [
        Skipped(
            line.place,
            "a comment" if line.is_comment else "a title",
            line.text,
            f"{line.place}: {dropped}" if _fits(line, numeric) else None,
        )
        for line in lines
    ]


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
