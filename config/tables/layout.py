"""A table of chargers or sensors, or of the spots where chargers may be placed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from chargectl.config.errors import InputError
from chargectl.config.folders import anchored
from chargectl.config.table_settings import TableSettings
from chargectl.config.tables import columns
from chargectl.config.tables.account import TableAccount
from chargectl.config.tables.grid import MAX_ROWS
from chargectl.config.tables.reader import Kind, Table, Values

Role = Literal["chargers", "sensors"]

_USUAL = ("id", "x", "y", "z")
_KINDS = {
    "chargers": Kind("chargers", columns.CHARGERS, _USUAL, has_ids=True, section="[charger_table]"),
    "sensors": Kind(
        "sensors", columns.SENSORS, _USUAL, has_ids=True, takes_remarks=True, section="[sensor_table]"
    ),
    "spots": Kind("spots", columns.PLACE, _USUAL[1:], has_ids=True, takes_remarks=True),
}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_DIPOLE_GAIN = 10**0.215  # ERP is relative to a dipole, and EIRP to an isotropic antenna
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # WGS 84
_FURTHEST_M = 100_000.0  # No testbed is this wide, so a row that is further from the origin is a mistake.


@dataclass
class Layout:
    """The testbed's own models check the entries, with those that the file lists."""

    entries: list[tuple[str, Values]]  # each with its place in the file
    account: TableAccount
    origin_deg: Sequence[float] | None  # of any latitudes and longitudes


def read_layout(
    settings: TableSettings,
    folder: Path,
    role: Role | Literal["spots"],
    *,
    most: int = MAX_ROWS,
    origin_deg: Sequence[float] | None = None,
) -> Layout:
    """`origin_deg` is that of the testbed's other table, if this one has none of its own."""
    table = Table(Path(anchored(folder, settings.file)), settings, _KINDS[role])
    table.skip_totals()
    if len(table.rows) > most:
        raise InputError(
            f"{table.path}: has {len(table.rows)} rows, over the limit of {most} {role}. Split the testbed."
        )
    layout = Layout([], table.account, settings.origin_deg or origin_deg)

    def entry(values: Values) -> Values:
        if values.keys() == {"id"} and " " in values["id"] and len(table.account.columns) > 1:
            raise ValueError(f'"{values["id"][:40]}" has no values. If it is a note, start it with "# ".')
        if "erp_w" in values:
            if "eirp_w" in values:
                raise ValueError("has both an EIRP and an ERP. Keep one.")
            values["eirp_w"] = values.pop("erp_w") * _DIPOLE_GAIN
        values |= {
            key: _TRUTH.get(values[key].lower(), values[key])
            for key in ("inverted", "phase_hot_switch")
            if key in values
        }
        return _with_position(values, layout)

    layout.entries = table.values(entry)
    if not table.has("id"):
        layout.account.notes.append("It has no ids, so the rows are numbered from 1.")
        layout.entries = [(place, {"id": str(n)} | each) for n, (place, each) in enumerate(layout.entries, 1)]
    if table.has("latitude"):
        layout.account.notes.append(f"x and y are metres east and north of origin_deg = {layout.origin_deg}.")
    return layout


def _with_position(values: Values, layout: Layout) -> Values:
    place = {
        key: values.pop(key) for key in ("x", "y", "latitude", "longitude", "z", "altitude") if key in values
    }
    height = [place.pop(key) for key in ("z", "altitude") if key in place]
    if place.keys() == {"x", "y"} and "position_m" not in values:
        values["position_m"] = [place["x"], place["y"]]
    elif place.keys() == {"latitude", "longitude"} and "position_m" not in values:
        layout.origin_deg = layout.origin_deg or [place["latitude"], place["longitude"]]
        values["position_m"] = _local(place["latitude"], place["longitude"], layout.origin_deg)
    elif place or len(height) > 1 or (height and "position_m" not in values):
        raise ValueError(
            "a position is x and y, or latitude and longitude, or a list; and it has one height at the most. "
            "Fill in what is missing, or list a column under `ignore`."
        )
    return values | {"position_m": values["position_m"] + height} if height else values


def _local(latitude: float, longitude: float, origin: Sequence[float]) -> list[float]:
    """Metres east and north of the origin, on the plane that touches the Earth there."""
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(origin[0])) ** 2
    parallel_m = _EQUATOR_M / math.sqrt(flattening) * math.cos(math.radians(origin[0]))
    meridian_m = _EQUATOR_M * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    east = math.radians((longitude - origin[1] + 180) % 360 - 180) * parallel_m
    north = math.radians(latitude - origin[0]) * meridian_m
    if abs(latitude) > 90 or abs(longitude) > 360 or math.hypot(east, north) > _FURTHEST_M:
        raise ValueError(
            f"is no place near the origin at {list(origin)}. Write decimal degrees, and check that latitude "
            "and longitude are not swapped."
        )
    return [round(east, 6), round(north, 6)]
