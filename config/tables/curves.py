"""A harvester's efficiency curve, built in or from a file. Different curves are never averaged."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from chargectl.config import units
from chargectl.config.errors import InputError
from chargectl.config.table_settings import TableSettings, settings_for
from chargectl.config.tables.account import OnTable
from chargectl.config.tables.columns import EFFICIENCY, Meaning, measured
from chargectl.config.tables.reader import Kind, Table, Values
from chargectl.model.harvest import LEAST_EFFICIENCY, Curve
from chargectl.model.numbers import SPEED_OF_LIGHT

# Percent against dBm at 915 MHz and 1.2 V, from the graph in Powercast's P2110B manual (2024).
P2110B_EFFICIENCY = {
    -14: 0, -13: 2, -12: 8, -11: 21, -10: 35, -9: 44, -8: 50, -7: 53, -6: 55, -5: 55,
    -4: 54, -3: 52, -2: 53, -1: 57, 0: 59, 2: 62, 4: 62, 6: 59, 8: 54, 10: 48,
}  # fmt: skip

_WILDEST_DBM = 200
_FREQUENCY_TOLERANCE = 0.05  # 868 MHz is 5.1% below 915 MHz, and must count as another band.
_AGREEMENT = 0.03  # Efficiencies at one level that are this close are repeated readings of one curve.
_ZIGZAG = 0.05  # A real curve turns by more than this once or twice, and a mixture of curves many times.


def _for_one_band(title: str) -> Meaning | None:
    """Such as "efficiency at 915 MHz (%)". Its key is that frequency."""
    found = re.fullmatch(r"efficiency(?:_at)?_(\d+)_?mhz(?:_(.+))?", units.column_key(title))
    if not found or (found[2] and found[2] not in units.SHARE):
        return None
    quantity = replace(EFFICIENCY, key=found[1], name=f"efficiency at {found[1]} MHz")
    return Meaning(quantity, units.SHARE.get(found[2] or ""))


_POWERS = [measured(key, units.POWER) for key in ("level_w", "output_w")]
_QUANTITIES = [*_POWERS, EFFICIENCY, measured("frequency_mhz", units.FREQUENCY)]
_KIND = Kind(
    "a curve",
    _QUANTITIES,
    ("level (dBm)", "efficiency (%)"),
    takes_remarks=True,
    may_have_groups=True,
    if_wider=" If it holds several curves side by side, name the two columns of one.",
    other=_for_one_band,
)


def read_curve(
    name: str, tables: Sequence[TableSettings], wavelength_m: float, on_table: OnTable | None
) -> Curve:
    """The built-in curve `p2110b`, or a file's for that wavelength."""
    if name == "p2110b":
        built_in = np.array(list(P2110B_EFFICIENCY.items()), float)
        return Curve.from_efficiency(built_in[:, 0], built_in[:, 1] / 100)
    table = Table(Path(name), settings_for(Path(name), tables), _KIND)
    table.require("level_w", example="level (dBm)")
    table.skip_totals()
    wanted_mhz = SPEED_OF_LIGHT / wavelength_m / 1e6
    bands = defaultdict[float, dict[float, list[tuple[float, str]]]](dict)  # by MHz, and then by dBm
    for place, points in table.values(lambda values: _points(values, wanted_mhz)):
        for mhz, dbm, share in points:
            bands[mhz].setdefault(dbm, []).append((share, place))
    nearest = min(bands, key=lambda mhz: abs(mhz - wanted_mhz), default=wanted_mhz)
    if abs(nearest - wanted_mhz) > _FREQUENCY_TOLERANCE * wanted_mhz:
        raise InputError(
            f"{name}: has no curve near the testbed's {wanted_mhz:.0f} MHz (the nearest is {nearest:g}). "
            "Check [radio], or use a curve for this band."
        )
    levels = np.array(sorted(points := bands[nearest]))
    shares = np.array([np.mean([share for share, _ in points[dbm]]) for dbm in levels])
    if len(levels) < 2 or not LEAST_EFFICIENCY <= shares.max() <= 1 or np.abs(levels).max() > _WILDEST_DBM:
        raise InputError(
            f"{name}: a curve needs two or more levels of input power, and a best efficiency of 1% to 100%. "
            "Check the columns and their units."
        )
    rises = np.diff(shares)
    turns = (rises[1:] * rises[:-1] < 0) & (np.minimum(abs(rises[1:]), abs(rises[:-1])) > _ZIGZAG)
    clashes = [max(same)[1] for same in points.values() if max(same)[0] - min(same)[0] > _AGREEMENT]
    if clashes or turns.sum() > max(2, len(levels) // 4):
        evidence = f", as {clashes[0]} shows" if clashes else ""
        problem = f"seems to hold several curves{evidence}. Keep one, or choose it."
        raise table.unexplained(problem, {"select": {"a column": "its value"}})
    table.account.notes += [f"The curve for {nearest:g} MHz is used."] if nearest != wanted_mhz else []
    if on_table:
        on_table(table.account)
    return Curve.from_efficiency(levels, np.maximum(shares, 0))


def _points(row: Values, usual_mhz: float) -> list[tuple[float, float, float]]:
    """The MHz, the dBm and the efficiency of each point in the row."""
    if (watts := row.get("level_w", -1)) < 0:
        raise ValueError("its level is missing or negative. Is it in dBm?")
    shares = {float(key): share for key, share in row.items() if key.isdecimal()}
    if watts and ("efficiency" in row or "output_w" in row):
        shares[row.get("frequency_mhz", usual_mhz)] = row.get("efficiency", row.get("output_w", 0) / watts)
    if watts and not shares:
        raise ValueError('it has no "efficiency (%)" and no "output (mW)". Add one.')
    return [(mhz, round(10 * math.log10(watts / 1e-3), 9), share) for mhz, share in shares.items() if watts]
