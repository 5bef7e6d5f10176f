"""Values out of bytes from the network: within limits, finite, and with no trust in the sender."""

import json
import math
import re
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate

MAX_PAYLOAD_BYTES = 64 << 10
MAX_DEPTH = 32
EARLIEST = 1_577_836_800  # 2020; a clock before this has not been set

_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class BadPayload(Exception):
    """The sender's fault, not ours. The text says what is wrong."""


@dataclass(frozen=True)
class Sample:
    """One value as a message gives it, before it is matched to a sensor."""

    device: str
    value: object
    unit: str
    time: object = None
    sequence: object = None
    age_s: float = 0.0  # where the message gives a time relative to now


def parse(payload: bytes) -> object:
    if payload.count(b"[") + payload.count(b"{") > MAX_DEPTH:
        brackets = _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS)
        if any(depth > MAX_DEPTH for depth in accumulate(1 if b in b"[{" else -1 for b in brackets)):
            raise BadPayload(f"it is nested deeper than the limit of {MAX_DEPTH}")
    try:
        return json.loads(payload.decode("utf-8-sig").rstrip("\0"))
    except ValueError:
        raise BadPayload(f"it is not JSON: {payload[:40].decode(errors='replace')}") from None


def lookup(document: object, path: str) -> object:
    """The value at a dotted path, or None. Keys may hold dots themselves, and a number indexes a list."""
    if isinstance(document, list):
        document = {str(index): item for index, item in enumerate(document)}
    if not path or not isinstance(document, dict):
        return None
    if path in document:
        return document[path]
    for cut in (index for index, mark in enumerate(path) if mark == "."):
        if path[:cut] in document:
            return lookup(document[path[:cut]], path[cut + 1 :])
    return None


def number(value: object) -> float:
    """A finite number, which may have come as text."""
    if type(value) in (int, float) or (isinstance(value, str) and _NUMBER.fullmatch(value.strip())):
        try:
            result = float(value)  # type: ignore[arg-type]
        except OverflowError:
            result = math.inf
        if math.isfinite(result):
            return result
    raise BadPayload(f"its value {str(value)[:40]!r} is not a finite number")


def moment(value: object) -> float | None:
    """Unix seconds, or None for a time that dates nothing: no zone, an unset clock, an uptime."""
    try:
        seconds = number(value)
        while seconds > 1e11:  # milliseconds, or finer
            seconds /= 1e3
    except BadPayload:
        try:
            stamp = datetime.fromisoformat(str(value))
            seconds = stamp.timestamp() if stamp.tzinfo else 0
        except (ValueError, OverflowError):
            return None
    return seconds if seconds >= EARLIEST else None
