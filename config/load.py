"""From a file to a checked `Testbed`, or to a list of everything that is wrong with it."""

import copy
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from chargectl.config import checks
from chargectl.config.document import Document, read_document
from chargectl.config.errors import Flaw, InputError, Place
from chargectl.config.folders import anchored
from chargectl.config.layout import read_entries
from chargectl.config.presets import inherit
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS, Charger, Sensor, TableFile, Testbed
from chargectl.config.section import flaws_of
from chargectl.model import build

Check = Callable[[Testbed], Iterable[Flaw]]

_PATH_KEYS = {
    "table",
    "curve",
    "dir",
    "port",
    "password_file",
    "token_file",
    "ca_file",
    "cert_file",
    "key_file",
}


def load(path: Path, extra_checks: Iterable[Check] = ()) -> Testbed:
    """`extra_checks` are for what only higher layers know, such as the names of drivers."""
    return load_document(read_document(path), extra_checks)


def from_data(data: dict[str, Any]) -> Testbed:
    return load_document(Document(Path("testbed.toml"), "", data))


def load_document(document: Document, extra_checks: Iterable[Check] = ()) -> Testbed:
    data = copy.deepcopy(document.data)
    if type(version := data.get("version")) is int and version > 1:
        raise InputError(f"{document.path}: is version {version}, and this chargectl reads 1. Upgrade it.")
    rows, problems, unread = _add_tables(data, document.path.parent)
    for key, most in (("chargers", MAX_CHARGERS), ("sensors", MAX_SENSORS)):
        if isinstance(data.get(key), list) and len(data[key]) > most:
            raise InputError(f"{document.path}: has more than the limit of {most} {key}. Split the testbed.")
    _anchor_paths(data, document.path.absolute().parent)
    testbed, flaws = _salvage(data)
    testbed = inherit(testbed)
    mentioned = {flaw.place[:3] for flaw in flaws} | unread
    for check in (checks.flaws, *extra_checks):
        flaws += [flaw for flaw in check(testbed) if not _follows_from(flaw, mentioned)]
    for flaw in flaws:
        row = rows.get(flaw.place[:2])
        problems.append(f"{row}: {flaw.place[2]}: {flaw.text}" if row else document.describe(flaw))
    try:
        build.harvesters(testbed)
        if testbed.radio.table and testbed.radio.model == "table" and not problems:
            build.fixed_model(testbed, "table")
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    return testbed


def _follows_from(flaw: Flaw, mentioned: set[Place]) -> bool:
    """Whether a key is only missing because it, or its default, was refused."""
    defaults = {("harvester", flaw.place[-1]), ("transmitter", flaw.place[-1])}
    return flaw.place in mentioned or flaw.place[:2] in mentioned or bool(defaults & mentioned)


def _add_tables(data: dict[str, Any], folder: Path) -> tuple[dict[Place, str], list[str], set[Place]]:
    """Append the rows of the named tables. Returns each row's place, the problems, and the lists unread."""
    rows: dict[Place, str] = {}
    problems: list[str] = []
    unread: set[Place] = set()
    for key, kind in (("chargers", Charger), ("sensors", Sensor)):
        settings = data.get(f"{key[:-1]}_table")
        if settings is None or not isinstance(data.setdefault(key, []), list):
            continue
        try:
            for place, entry in read_entries(TableFile.model_validate(settings), folder, kind):
                rows[key, len(data[key])] = place
                data[key].append(entry)
            del data[f"{key[:-1]}_table"]
        except (InputError, ValidationError) as error:  # the schema reports a ValidationError again
            problems += getattr(error, "problems", ())
            unread.add((key,))
    return rows, problems, unread


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for value in data.values():
        for section in value if isinstance(value, list) else [value]:
            for key in _PATH_KEYS.intersection(section) if isinstance(section, dict) else ():
                if isinstance(section[key], str) and (key, section[key]) != ("curve", "p2110b"):
                    section[key] = anchored(folder, section[key])


def _salvage(data: dict[str, Any]) -> tuple[Testbed, list[Flaw]]:
    """Validate. Bad values are then taken out, so that the checks between keys can still run."""
    first: list[Flaw] = []
    while True:
        try:
            return Testbed.model_validate(data), first
        except ValidationError as error:
            flaws = flaws_of(error, Testbed)
        first = first or flaws
        for flaw in flaws:
            _repair(data, flaw.place)


def _repair(data: dict[str, Any], place: Place) -> None:
    while isinstance(place[-1], int) and place[-2] in ("position_m", "columns"):
        place = place[:-1]
    if "id_column" in place:
        place = place[:2]
    parent: Any = data
    for key in place[:-1]:
        parent = parent[key]
    key = place[-1]
    stand_ins: dict[str, Any] = {"id": f"entry {place[-2:-1]}", "driver": "sim", "file": ""}
    if "exposure" in place:
        stand_ins["position_m"] = [1e7, 1e7]
    if isinstance(key, int):
        parent[key] = {}
    elif key in parent or key not in stand_ins:
        parent.pop(key, None)
    else:
        parent[key] = stand_ins[key]
