"""Reads a table of chargers or sensors, or of the spots where chargers may be placed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

from chargectl.config.errors import InputError
from chargectl.config.folders import anchored
from chargectl.config.table_settings import TableSettings, section_of
from chargectl.config.tables import quantities
from chargectl.config.tables.account import TableAccount
from chargectl.config.tables.cells import MAX_ROWS, TextRow, TextTable, is_number
from chargectl.config.tables.ids import claim_ids, is_distinct
from chargectl.config.tables.number_columns import MeasureColumn
from chargectl.config.tables.positions import PLACE_KEYS, Positions
from chargectl.config.tables.quantities import is_id_title
from chargectl.config.tables.sheet import Sheet, TableKind
from chargectl.config.units import column_key

Role = Literal["chargers", "sensors"]
ROLES: tuple[Role, ...] = ("chargers", "sensors")
Listed = Role | Literal["spots"]  # what the rows of a table are
LayoutEntry = dict[str, Any]  # the keys of a `[[chargers]]` or `[[sensors]]` entry

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_DIPOLE_GAIN = 10**0.215  # ERP is relative to a dipole, and EIRP to an isotropic antenna
_MOST_UNPLACED = 10  # So many rows with no position get a warning each. The rest are only counted.


@dataclass(frozen=True)
class Layout:
    entries: list[tuple[str, LayoutEntry]]  # each with its place in the file
    account: TableAccount
    origin_deg: Sequence[float] | None  # if its positions are latitudes and longitudes


def read_layout(
    settings: TableSettings,
    folder: Path,
    role: Listed,
    *,
    most: int = MAX_ROWS,
    origin_deg: Sequence[float] | None = None,
) -> Layout:
    """`origin_deg` is that of the testbed's other table, if this one has none of its own."""
    sheet = _open(settings, folder, role)
    id_column = claim_ids(sheet, settings.id_column)
    sheet.leave_out_totals(id_column or 0)
    if len(sheet.rows) > most:
        raise InputError(
            f"{sheet.path}: has {len(sheet.rows)} rows, more than the limit of {most} {role}. "
            "Split the testbed."
        )
    origin_deg = settings.origin_deg or origin_deg
    positions, measures = Positions(sheet, origin_deg), _measures(sheet)
    if id_column is None:
        _number_the_rows(sheet)
    entries, problems, unplaced = [], list[str](), list[str]()
    for number, row in enumerate(sheet.rows, 1):
        try:
            name = str(number) if id_column is None else row.cells[id_column]
            entry: LayoutEntry = {"id": name, **_entry(row, measures)}
            if position := positions.of(row):
                entry["position_m"] = position
            elif positions.found:
                unplaced.append(f'{row.place}: "{name}" has no position. Remove the line if it is a note.')
            entries.append((row.place, entry))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    sheet.warnings += unplaced[:_MOST_UNPLACED]
    if len(unplaced) > _MOST_UNPLACED:
        sheet.warnings.append(f"{sheet.path}: {len(unplaced) - _MOST_UNPLACED} more rows have no position.")
    if positions.in_degrees and positions.origin_deg:
        _tell_origin(sheet, list(positions.origin_deg), given=origin_deg is not None)
    return Layout(entries, sheet.account(), positions.origin_deg if positions.in_degrees else None)


def _open(settings: TableSettings, folder: Path, role: Listed) -> Sheet:
    kind = TableKind(
        holds=role,
        section=section_of(Path(settings.file)) if role == "spots" else f"[{role[:-1]}_table]",
        quantities=quantities.SENSORS if role == "sensors" else quantities.CHARGERS,
        other_titles=is_id_title,
        assume=partial(_assumed_titles, role, settings.id_column),
    )
    return Sheet(Path(anchored(folder, settings.file)), settings, kind)


def _assumed_titles(role: Listed, id_column: str | int | None, table: TextTable) -> list[str]:
    """Id, x, y and perhaps z, unless the first column is plainly a coordinate. Spots need no ids."""
    first = [row.cells[0] for row in table.rows]
    could_be_ids = role != "spots" and all(map(str.isdecimal, first)) and len(set(first)) == len(first)
    has_no_ids = table.width == 2 or (table.width == 3 and not could_be_ids)
    if id_column is None and has_no_ids and all(map(is_number, first)):
        return list("xyz"[: table.width])
    if table.width not in (3, 4):
        names = (["id", "x", "y"] + ["-"] * table.width)[: min(max(table.width, 1), 12)]
        raise InputError(
            f"{table.rows[0].place}: has {table.width} values and no header, so they cannot be id, x, y and "
            f'perhaps z. Add a header line, or name each in its order, with "-" for one to ignore, as in '
            f"ctl init --columns {','.join(names)}, or `columns` in the testbed file."
        )
    titles = list("xyz"[: table.width - 1])
    titles.insert(id_column - 1 if isinstance(id_column, int) else 0, "id")
    return titles


def _measures(sheet: Sheet) -> list[MeasureColumn]:
    found: dict[str, MeasureColumn] = {}
    for quantity in sheet.kind.quantities:
        is_wanted = quantity.key not in PLACE_KEYS and not (quantity.key == "erp_w" and "eirp_w" in found)
        if is_wanted and (measure := sheet.find(quantity, optional=_is_optional(sheet, quantity.key))):
            found[quantity.key] = measure
    if sheet.kind.holds == "chargers" and not found.keys() & {"eirp_w", "erp_w"}:
        # Exposure limits rest on the EIRP, so a default must not replace a column that could not be read.
        for column in sheet.free():
            is_power = {"eirp", "erp"} & set(column_key(sheet.titles.names[column]).split("_"))
            if is_power and sheet.holds_numbers(column):
                raise InputError(
                    f'{sheet.path}: is "{sheet.titles.shown(column)}" the EIRP, and in which unit? Call it '
                    '"EIRP (W)" or "EIRP (dBm)", or list it under `ignore` in [charger_table].'
                )
    return list(found.values())


def _is_optional(sheet: Sheet, key: str) -> bool:
    """All of a charger's columns but its phase bear on its power or on exposure."""
    return sheet.kind.holds == "sensors" or key == "phase_deg"


def _number_the_rows(sheet: Sheet) -> None:
    """Notes that row numbers will serve as ids. Raises instead if an unread column could well hold them."""
    free = [column for column in sheet.free() if is_distinct(sheet, column)]
    counts = 0 in free and all(map(str.isdecimal, sheet.cells(0)))
    if likely := [sheet.titles.shown(n) for n in free if not sheet.holds_numbers(n) or (counts and n == 0)]:
        raise InputError(
            f'{sheet.path}: no column is called "id". Set id_column, or --id-column of ctl init, to one of: '
            f"{', '.join(likely)}. To have the rows numbered instead, ignore those columns."
        )
    sheet.notes.append("It has no ids, so the rows are numbered from 1.")


def _tell_origin(sheet: Sheet, origin_deg: list[float], *, given: bool) -> None:
    sheet.notes.append(f"Positions are metres east (x) and north (y) of latitude and longitude {origin_deg}.")
    if not given:  # it is the first row's, and would move if the table were changed
        sheet.other_guesses["origin_deg"] = origin_deg


def _entry(row: TextRow, measures: list[MeasureColumn]) -> LayoutEntry:
    entry: LayoutEntry = {}
    for measure in measures:
        key, cell = measure.quantity.key, row.cells[measure.column]
        if not cell:
            continue
        if measure.quantity.text:
            entry[key] = _TRUTH.get(cell.lower(), cell) if key in ("inverted", "phase_hot_switch") else cell
        elif key == "erp_w":
            entry["eirp_w"] = measure.value(row) * _DIPOLE_GAIN
        else:
            number = measure.value(row)
            entry[key] = int(number) if number.is_integer() else number
    return entry
