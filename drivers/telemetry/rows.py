"""Readings in JSON or in delimited text: one to a message, or a gateway's list of them."""

import difflib
import re
from collections.abc import Iterator
from itertools import islice

from chargectl.config.telemetry import TelemetrySource
from chargectl.drivers.telemetry.payload import (
    NUMBER,
    BadPayload,
    Finder,
    NoReading,
    Sample,
    clock_reading,
    is_same,
    lookup,
    parse,
    text_of,
    within_limit,
)

_NULLS = ("", "null", "none")  # ESPHome can send the text None for a reading that it does not have.
_NAMING_KEY = re.compile(
    r"(.*[._])?(name|type|kind|key|channel|ch|index|port|pin|addr|address|register|sensor|.*id)", re.I
)
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_KEY_AND_VALUE = re.compile(r"([^=:]+)[=:](.*)")
_MOST_KEYS = 200  # So many keys are searched for a misspelling. A real message has fewer.
_KEYS_SHOWN = 300  # characters; a reason should fit on a few lines
_MISSPELT = 0.8  # Two paths must be this alike for a hint. With less, a shared prefix would be enough.

KeyedRow = tuple[str | None, object]  # the key that it is filed under, if any, and its fields


def samples(payload: bytes, source: TelemetrySource, *, device: str | None, find: Finder) -> list[Sample]:
    """One sample for each device in the message: its newest value, or why there is none."""
    (envelope, rows), where = _rows(payload, source), (source.where or {}).items()
    by_device: dict[str, list[tuple[Sample, object]]] = {}
    for key, row in within_limit(rows):
        name, time, sequence = (
            _inherited(path, row, envelope)
            for path in (source.id_field, source.time_field, source.sequence_field)
        )
        name = (key or device or "") if name is None else str(name)
        is_wanted = all(is_same(_inherited(path, row, envelope), each) for path, each in where)
        sample = Sample(name, _value(row, source) if is_wanted else None, time=time, sequence=sequence)
        by_device.setdefault(name, []).append((sample, row))
    if not by_device:
        return [Sample(device or "", absent="its list of readings is empty or missing" + _has(envelope))]
    return [
        _newest(found, source) if find(name) is not None else _unknown_device(name, found[-1][1], source)
        for name, found in by_device.items()
    ]


def keys(document: object) -> str:
    return ", ".join(islice(_paths(document), _MOST_KEYS))[:_KEYS_SHOWN] or "no keys"


def _rows(payload: bytes, source: TelemetrySource) -> tuple[object, list[KeyedRow]]:
    """Returns the enclosing document, if rows can inherit a time and an id from it, and the rows."""
    if source.format == "number":
        return None, [(None, text_of(payload))]
    if source.format == "text":
        lines = within_limit([line for line in text_of(payload).splitlines() if line.strip()])
        return None, [(None, _columns(line, source.delimiter)) for line in lines]
    document = parse(payload, keep_digits=True)
    if lookup(document, "simulated") is True:
        raise BadPayload("it is a test uplink")
    if source.field and _has_no_frame(document, source):
        raise NoReading("the uplink has no payload, so whatever was decoded from it is not a reading")
    if source.list_field:
        listed = lookup(document, source.list_field)
        if isinstance(listed, dict):
            keyed = all(isinstance(row, dict) for row in listed.values())
            return document, list(listed.items()) if keyed else [(None, listed)]
        return document, [(None, row) for row in listed] if isinstance(listed, list) else []
    if isinstance(document, list) and not source.field.partition(".")[0].isdecimal():
        return None, [(None, row) for row in document]
    if source.field and not isinstance(document, dict | list | None):
        raise BadPayload('it is one bare value, with no keys. Set format = "number"')
    return None, [(None, document)]


def _has_no_frame(document: object, source: TelemetrySource) -> bool:
    """A LoRaWAN server runs the decoder even on an uplink that carries only MAC commands."""
    if source.preset == "things-stack":
        return bool(lookup(document, "uplink_message")) and not lookup(document, "uplink_message.frm_payload")
    return source.preset == "chirpstack" and lookup(document, "data") == ""


def _columns(line: str, delimiter: str) -> dict[str, str]:
    """The line's cells, keyed by their number from 0. One such as "vcap=2.9" is also under its own key."""
    if not delimiter and (other := re.search(r"[\t;|]", line)):
        raise BadPayload(f"it is split at commas, but it has {other[0]!r}. Set `delimiter`")
    if (delimiter := delimiter or ",") != ",":
        line = _DECIMAL_COMMA.sub(".", line)
    cells = line.replace(": ", ":").split() if delimiter == " " else line.split(delimiter)
    columns = {str(index): cell.strip().strip('"') for index, cell in enumerate(cells)}
    pairs = filter(None, map(_KEY_AND_VALUE.fullmatch, columns.values()))
    return {pair[1].strip(): pair[2].strip() for pair in pairs} | columns


def _inherited(path: str, row: object, envelope: object) -> object:
    value = lookup(row, path)
    return lookup(envelope, path) if value is None else value


def _value(row: object, source: TelemetrySource) -> object:
    if source.unit == "charge" and not source.field:
        return True
    value = row if source.format == "number" else lookup(row, source.field)
    return None if isinstance(value, str) and value.strip().lower() in _NULLS else value


def _newest(found: list[tuple[Sample, object]], source: TelemetrySource) -> Sample:
    """The newest of one device's samples, going by their times, or else the last."""
    last, row = found[-1]
    valued = [sample for sample, _ in found if sample.value is not None]
    if not valued:
        unmatched = source.where and _value(row, source) is not None
        return Sample(
            last.device, absent="it does not match `where`" if unmatched else _absence(row, source.field)
        )
    rows = [row for sample, row in found if sample.value is not None or not source.where]
    if source.where != {} and len(rows) > 1 and (path := _naming_path(rows, source)):
        names = dict.fromkeys(str(lookup(row, path)) for row in rows)
        why = f'its rows are about different things: "{path}" is {", ".join(names)}'[:_KEYS_SHOWN]
        return Sample(last.device, bad=f'{why}. Choose one, as in where = {{ "{path[:80]}" = "..." }}')
    unmarked = not source.id_field and len({str((s.time, s.sequence)) for s in valued}) == 1
    if unmarked and len({str(sample.value) for sample in valued}) > 1:
        why = "it lists several values, and nothing tells them apart. "
        why += "Set `where` or id_field; time_field is only for a history"
        return Sample(last.device, bad=why)
    return max(reversed(valued), key=lambda sample: clock_reading(sample.time))


def _naming_path(rows: list[object], source: TelemetrySource) -> str | None:
    """A field in which a device's rows differ, and which says what each measures, by words or its key."""
    read = (source.field, source.id_field, source.time_field, source.sequence_field)
    for path in islice(_paths(rows[0]), _MOST_KEYS):
        values = {str(lookup(row, path)) for row in rows}
        is_words = not any(value[:1].isdigit() or NUMBER.match(value) for value in values)
        if path not in read and len(values) > 1 and (is_words or _NAMING_KEY.fullmatch(path[-80:])):
            return path
    return None


def _unknown_device(name: str, row: object, source: TelemetrySource) -> Sample:
    if name:
        return Sample(name)
    return Sample(name, absent=f'it names no device at id_field "{source.id_field}"{_has(row)}')


def _absence(row: object, field: str) -> str:
    paths = list(islice(_paths(row), _MOST_KEYS))
    if not field or field in paths:
        return f'its "{field}" is null' if field else "its value is null"
    by_lower_case = {path.lower()[:_KEYS_SHOWN]: path[:_KEYS_SHOWN] for path in paths}
    close = difflib.get_close_matches(field.lower(), by_lower_case, n=1, cutoff=_MISSPELT)
    hint = f' (did you mean "{by_lower_case[close[0]]}"?)' if close else ""
    return f'it has no value at "{field}"{hint}{_has(row)}'


def _has(document: object) -> str:
    return "" if document is None else f"; it has {keys(document)}"


def _paths(node: object, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield from _paths(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]
