"""From a file to a checked `Testbed`, or to a list of everything that is wrong with it."""

import copy
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from chargectl.config import phase_steps
from chargectl.config.boards import completed
from chargectl.config.document import TomlDocument, read_document
from chargectl.config.errors import Flaw, InputError, Place, refuse_if_later
from chargectl.config.folders import anchored
from chargectl.config.plugins import located
from chargectl.config.presets import inherit
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS, Testbed
from chargectl.config.section import flaws_of
from chargectl.config.switches import Broker
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables.account import OnTable
from chargectl.config.text import InputWarning
from chargectl.config.wiring_checks import relay_flaws

if TYPE_CHECKING:  # the readers of tables are imported only for a file that names one
    from chargectl.config.tables.layout import Role

Check = Callable[[Testbed], Iterable[Flaw]]

MOST: "dict[Role, int]" = {"chargers": MAX_CHARGERS, "sensors": MAX_SENSORS}
_PATH_KEYS = {
    "file",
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
_NOT_WIRING = {
    "control",
    "radio",
    "room",
    "harvester",
    "limits",
    "telemetry",
    "http",
    "sensors",
    "sensor_table",
}
_KEYS_WITH_PARTS = (
    "off_hours",
    "off_while",
    "where",
    "position_m",
    "outline_m",
    "columns",
    "id_column",
    "read_as",
    "ignore",
    "select",
    "origin_deg",
)


def load(path: Path, extra_checks: Iterable[Check] = ()) -> Testbed:
    """`extra_checks` are for what only higher layers know, such as the names of drivers."""
    return load_document(read_document(path), extra_checks)


def load_wiring(path: Path, extra_check: Check) -> Testbed:
    """The testbed without the sections that have no bearing on an off, so that no mistake there stops one."""
    document = read_document(path)
    kept = {key: value for key, value in document.data.items() if key not in _NOT_WIRING}
    return _checked(replace(document, data=kept), [relay_flaws, extra_check], None, False)


def from_data(data: dict[str, Any]) -> Testbed:
    return load_document(TomlDocument(Path("testbed.toml"), "", data))


def load_document(
    document: TomlDocument,
    extra_checks: Iterable[Check] = (),
    on_table: OnTable | None = None,
    *,
    to_be_placed: bool = False,
) -> Testbed:
    """If the chargers are `to_be_placed`, there may be none yet, and where they stand is not checked."""
    from chargectl.config.checks import flaws  # This needs numpy, for which an off must not wait.

    testbed = _checked(document, [flaws, *extra_checks], on_table, to_be_placed)
    for doubt in _doubts(testbed):
        warnings.warn(f"{document.path}: {doubt}", InputWarning, stacklevel=1)
    return testbed


def _checked(
    document: TomlDocument, checks: list[Check], on_table: OnTable | None, to_be_placed: bool
) -> Testbed:
    data = copy.deepcopy(document.data)
    if type(version := data.get("version")) is int:
        refuse_if_later(document.path, version, 1)
    rows, problems, unread = add_tables(data, document.path.parent, on_table)
    problems += document.respelt_ids()
    for key, most in MOST.items():
        if isinstance(data.get(key), list) and len(data[key]) > most:
            raise InputError(f"{document.path}: has more than the limit of {most} {key}. Split the testbed.")
    anchor_paths(data, document.path.absolute().parent)
    testbed, flaws = _salvage(data)
    testbed = _with_whole_boards(inherit(testbed), document.path.absolute().parent)
    mentioned = {flaw.place[:3] for flaw in flaws} | unread
    for check in checks:
        flaws += [flaw for flaw in check(testbed) if not _follows_from(flaw, mentioned)]
    for flaw in flaws:
        if to_be_placed and flaw.of_placement:
            continue
        row = rows.get(flaw.place[:2])
        problems.append(f"{row}: {flaw.place[2]}: {flaw.text}" if row else document.describe(flaw))
    try:
        _read_measurements(testbed, on_table, with_sets=not problems)
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    return phase_steps.wired_on_sim_boards(testbed)


def _read_measurements(testbed: Testbed, on_table: OnTable | None, *, with_sets: bool) -> None:
    for curve in dict.fromkeys(sensor.curve for sensor in testbed.sensors if sensor.curve):
        testbed.read_curve(curve, on_table)
    if with_sets and testbed.radio.table and testbed.radio.model == "table":
        testbed.read_set_table(on_table)


def _doubts(testbed: Testbed) -> Iterator[str]:
    from chargectl.config.checks import frequency_doubt
    from chargectl.config.design_checks import unlikely_figures

    radio = testbed.radio
    if doubt := frequency_doubt(testbed):
        yield doubt
    yield from unlikely_figures(testbed)
    if radio.table and radio.model != "table":
        absent = "" if os.path.exists(radio.table) else ", and there is no such file"  # noqa: PTH110
        yield (
            f'radio.table ({radio.table}) is unused by the model "{radio.model}"{absent}. '
            'To plan from it, set [radio] model = "table".'
        )
    for settings in testbed.tables:
        if not os.path.exists(settings.file):  # noqa: PTH110
            yield f"[[tables]] speaks of {settings.file}, and there is no such file."


def _with_whole_boards(testbed: Testbed, folder: Path) -> Testbed:
    # Validation is skipped: the values have just been checked, and a repeat costs a command 1% of its time.
    given = {key: value for key, value in testbed.mqtt if key in Broker.model_fields and value is not None}
    broker = Broker.model_construct(**given)
    boards = [
        completed(wiring.board, broker, folder, has_inverted=any(wiring.inverted))
        for wiring in testbed.wirings()
    ]
    return testbed.model_copy(update={"boards": boards}) if boards else testbed


def _follows_from(flaw: Flaw, mentioned: set[Place]) -> bool:
    """Whether a key is only missing because it, or its default, was refused."""
    defaults = {("harvester", flaw.place[-1]), ("transmitter", flaw.place[-1])}
    return flaw.place in mentioned or flaw.place[:2] in mentioned or bool(defaults & mentioned)


def add_tables(
    data: dict[str, Any], folder: Path, on_table: OnTable | None = None
) -> tuple[dict[Place, str], list[str], set[Place]]:
    """Appends the rows of [charger_table] and [sensor_table] to the lists of entries in `data`.

    Returns the file and line of each added entry, the problems, and the lists whose table could not be read.
    """
    rows: dict[Place, str] = {}
    problems: list[str] = []
    unread: set[Place] = set()
    named: dict[Role, TableSettings] = {}
    for role in MOST:
        if (settings := data.get(f"{role[:-1]}_table")) is not None and isinstance(
            data.setdefault(role, []), list
        ):
            try:
                named[role] = TableSettings.model_validate(settings)
            except ValidationError:  # Validating the whole file reports this later.
                unread.add((role,))
    origins = [settings.origin_deg for settings in named.values() if settings.origin_deg]
    if len(origins) > 1 and origins[0] != origins[1]:
        problems.append("[charger_table] and [sensor_table] differ in origin_deg. Give it once, for both.")
    origin_deg: Sequence[float] | None = origins[0] if origins else None
    for role, settings in named.items():
        from chargectl.config.tables.layout import read_layout

        try:
            layout = read_layout(settings, folder, role, most=MOST[role], origin_deg=origin_deg)
        except InputError as error:
            problems += error.problems
            unread.add((role,))
            continue
        if on_table:
            on_table(layout.account)
        origin_deg = origin_deg or layout.origin_deg
        for place, entry in layout.entries:
            rows[role, len(data[role])] = place
            data[role].append(entry)
        del data[f"{role[:-1]}_table"]
    return rows, problems, unread


def anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for value in data.values():
        for section in value if isinstance(value, list) else [value]:
            for key in _PATH_KEYS.intersection(section) if isinstance(section, dict) else ():
                if isinstance(section[key], str) and (key, section[key]) != ("curve", "p2110b"):
                    section[key] = anchored(folder, section[key])
    if isinstance(control := data.get("control"), dict) and isinstance(control.get("planner"), str):
        control["planner"] = located(control["planner"], folder)


def _salvage(data: dict[str, Any]) -> tuple[Testbed, list[Flaw]]:
    """Returns the testbed and its flaws. Bad values are removed, so that the other checks can still run."""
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
    """Removes the bad value at that place, or puts a placeholder where a required key is missing."""
    for key_with_parts in _KEYS_WITH_PARTS:
        if key_with_parts in place[1:]:
            place = place[: place.index(key_with_parts, 1) + 1]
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
