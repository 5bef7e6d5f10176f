"""Values out of bytes from the network: within limits, finite, and with no trust in the sender."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from itertools import accumulate
from typing import TypeVar

MAX_PAYLOAD_BYTES = 64 << 10  # room for a gateway's list of some hundreds of readings
MAX_ROWS = 4096  # No more real readings fit in a payload, and each row costs the network thread time.
MAX_DEPTH = 32  # far beyond any gateway, and far within Python's stack
EARLIEST = 1_577_836_800  # 2020; a clock before this has not been set
_LATEST = 1e11  # the year 5138; a larger time is in milliseconds, or finer
_QUOTED = 40  # characters of a sender's text; enough to know it by

Item = TypeVar("Item")
Finder = Callable[[str], int | None]  # from a device's name to its sensor

NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?", re.ASCII)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NAN = re.compile(rb"[-+]?\b(?:nan|inf|infinity|ovf)\b(?:\(ind\))?", re.IGNORECASE)
_STRING_OR_NAN = re.compile(b"(%s)|%s" % (_STRING.pattern, _NAN.pattern), re.DOTALL | re.IGNORECASE)
# JSON can spell one half of a surrogate pair, which no page, log or topic can then encode.
_HALF_A_CHARACTER = re.compile(r"(\\\\|\\ud[89ab]..\\ud[c-f]..)|\\ud[89a-f]..", re.IGNORECASE)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class BadPayload(Exception):
    """The sender's fault, not ours. The text says what is wrong."""


class NoReading(Exception):
    """The message is in order, but holds no reading. The text says why."""


@dataclass(frozen=True)
class Sample:
    """One value as a message gives it, before it is matched to a sensor. Or why there is none."""

    device: str
    value: object = None
    _: KW_ONLY
    unit: str = ""  # where the message states one: the value in it is value * factor + shift
    factor: float = 1.0
    shift: float = 0.0
    time: object = None
    sequence: object = None
    age_s: float = 0.0  # where the message gives a time relative to now
    absent: str = ""  # why there is no value, if the message is about something else
    bad: str = ""  # why there is no value, if the message is at fault


def within_limit(rows: list[Item]) -> list[Item]:
    if len(rows) > MAX_ROWS:
        raise BadPayload(f"its {len(rows)} rows are over the limit of {MAX_ROWS}")
    return rows


def text_of(payload: bytes) -> str:
    """Firmware in C may send its string's terminator too."""
    return payload.decode("utf-8-sig", errors="replace").rstrip("\0")


def parse(payload: bytes, *, keep_digits: bool = False) -> object:
    """With `keep_digits`, a number with a fraction stays text, so that 1.000 can be told from 1."""
    if payload.count(b"[") + payload.count(b"{") > MAX_DEPTH:
        brackets = _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS)
        if any(depth > MAX_DEPTH for depth in accumulate(1 if b in b"[{" else -1 for b in brackets)):
            raise BadPayload(f"it is nested deeper than the limit of {MAX_DEPTH}")
    try:
        # Firmware prints a missing number as a bare nan, which must not cost us the other fields.
        mended = (
            _STRING_OR_NAN.sub(lambda found: found[1] or b"NaN", payload) if _NAN.search(payload) else payload
        )
        text = _HALF_A_CHARACTER.sub(lambda found: found[1] or "?", mended.decode("utf-8-sig").rstrip("\0"))
        return json.loads(text, parse_float=str if keep_digits else None)
    except ValueError:
        raise BadPayload(f"it is not JSON: {payload[:_QUOTED].decode(errors='replace')}") from None


def lookup(document: object, path: str) -> object:
    """The value at a dotted path, or None. Keys may hold dots themselves, and a number indexes a list."""
    if path and isinstance(document, list):
        document = {str(index): item for index, item in enumerate(document)}
    if not path or not isinstance(document, dict):
        return None
    if path in document:
        return document[path]
    for cut in (index for index, mark in enumerate(path) if mark == "."):
        if path[:cut] in document:
            return lookup(document[path[:cut]], path[cut + 1 :])
    return None


def is_same(found: object, wanted: object) -> bool:
    """A number may have come as text."""
    if isinstance(wanted, float) and NUMBER.fullmatch(str(found)):
        return float(str(found)) == wanted
    return str(found).strip().casefold() == str(wanted).casefold()


def number(value: object) -> float:
    """A finite number, which may have come as text."""
    if type(value) in (int, float) or (isinstance(value, str) and NUMBER.fullmatch(value.strip())):
        try:
            result = float(value)  # type: ignore[arg-type]
        except OverflowError:
            result = math.inf
        if math.isfinite(result):
            return result
    raise BadPayload(f"its value {str(value)[:_QUOTED]!r} is not a finite number")


def moment(value: object) -> float | None:
    """Unix seconds, or None for a time that dates nothing: no zone, an unset clock, an uptime."""
    seconds, zoned = clock_reading(value)
    return seconds if zoned and seconds >= EARLIEST else None


def clock_reading(value: object) -> tuple[float, bool]:
    """Seconds on the sender's clock, which can order its readings, and whether their zone is known."""
    if value is None:
        return -math.inf, False
    try:
        seconds = number(value)
    except BadPayload:
        try:
            stamp = datetime.fromisoformat(str(value))
            return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp(), stamp.tzinfo is not None
        except (ValueError, OverflowError):
            return -math.inf, False
    while seconds > _LATEST:
        seconds /= 1e3
    return seconds, True
