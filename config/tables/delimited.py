"""CSV, TSV and blank-separated text, as rows of cells."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.tables.cells import Skipped, TextRow, TextTable, check_size, is_number
from chargectl.config.tables.headers import IsKnownTitle, TextLine, find_header, has_number, usual_width

_DELIMITERS = "\t;,| "
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 20_000  # enough to tell the delimiter
_RULE = re.compile(r"(?=.*[-=]{3})[-=:|+ \t]*|```\w*")  # This matches the rules and code fences of Markdown.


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
    # A lone quote in a comment must not open a cell. The added last line reveals a quote that is never
    # closed.
    fed = [text.replace('"', "") if _is_open_comment(text) else text for text in texts] + [""]
    reader = csv.reader((text + "\n" for text in fed), delimiter=delimiter, skipinitialspace=True)
    first = 0
    try:
        for raw in reader:
            place, text = f"{path}:{first + 1}", fed[first]
            further, first = fed[first + 1 : reader.line_num], reader.line_num
            if further and (
                first == len(fed) or any(_looks_like_a_row(text, line, delimiter) for line in further)
            ):
                raise InputError(
                    f"{place}: a quote is opened and not closed, so it would swallow the rows below. "
                    "Close it, or remove it."
                )
            cells = [_unwrapped(cell.strip()) for cell in raw]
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


def _looks_like_a_row(start: str, line: str, delimiter: str) -> bool:
    """Whether a line inside a quoted cell looks like a row of data, which betrays an unclosed quote."""

    def numbers(text: str) -> int:
        return sum(is_number(cell.strip()) for cell in text.split(delimiter))

    (before, _, after), inside = start.rpartition('"'), line.partition('"')[0]
    if delimiter != " " and numbers(after) > 1:  # The quote has swallowed the x and y of its own row.
        return True
    return delimiter in inside and numbers(inside) >= max(numbers(before), 1)


def _fit(path: Path, sample: list[str], delimiter: str) -> tuple[int, bool, int]:
    """Ranks a delimiter by how many rows then have a number, and next by whether it splits cleanly."""
    closed = [line.replace('"', "") if line.count('"') % 2 else line for line in sample]
    try:
        rows = [row for row in _split(path, closed, delimiter) if len(row.cells) > 1]
    except InputError:
        return 0, False, 0
    # The blanks in "s1,3 m,4 m" are not delimiters, so with blanks only a bare number counts.
    numeric = [r for r in rows if (any(map(is_number, r.cells)) if delimiter == " " else has_number(r.cells))]
    whole = not any(re.search(r"[;\t]|^\d+ +[-\d]", cell) for row in numeric for cell in row.cells)
    return len(numeric) + bool(rows), whole and delimiter != " ", -_DELIMITERS.index(delimiter)
