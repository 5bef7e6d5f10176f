"""How far each exposure point is from its limit. An estimate from the file's figures, not a measurement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.report.words import some
from chargectl.model import build
from chargectl.model.arrays import Floats
from chargectl.model.numbers import figure


@dataclass(frozen=True, kw_only=True)
class Exposure:
    id: str
    limit_w_m2: float
    all_on_w_m2: float
    margin_db: float  # with every charger on; under 0, the limit keeps some sets off
    never_on: list[str]  # chargers that would break the limit alone


def exposures(testbed: Testbed) -> list[Exposure]:
    ids = np.array(testbed.charger_ids)
    return [
        Exposure(
            id=name,
            limit_w_m2=level,
            all_on_w_m2=float(level * load.sum() ** 2),
            margin_db=_margin_db(load),
            never_on=ids[load > 1].tolist(),
        )
        for name, level, load in build.exposure_loads(testbed)
    ]


def exposure_lines(testbed: Testbed) -> list[str]:
    return [f'Exposure point "{point.id}": {with_all_on(point)}' for point in exposures(testbed)]


def with_all_on(point: Exposure) -> str:
    """What every charger on would do."""
    sentence = (
        f"With every charger on it would get an estimated {_against(point.all_on_w_m2, point.margin_db)}"
    )
    if point.margin_db >= 0:
        return f"{sentence}, so it holds nothing back."
    never = f" {some(point.never_on)} can never be on." if point.never_on else ""
    return f"{sentence}, so sets that would break it are never switched on.{never}"


def why_exposure(testbed: Testbed, name: str, status: Mapping[str, Any] | None) -> str:
    """A charger counts as on unless the status has it both commanded and confirmed off."""
    number = [point.id for point in testbed.limits.exposure].index(name)
    point, load = exposures(testbed)[number], build.exposure_loads(testbed)[number][2]
    sentences = [f"{name} is an exposure point, with a limit of {figure(point.limit_w_m2)} W/m²."]
    if status:
        off = [c["id"] for c in status["chargers"] if c["commanded"] == c["confirmed"] == "off"]
        on = ~np.isin(testbed.charger_ids, off)
        sentences.append("No charger is on.")
        if on.any():
            density, ids = point.limit_w_m2 * load[on].sum() ** 2, np.array(testbed.charger_ids)[on].tolist()
            sentences[-1] = (
                f"With {some(ids)} on it gets an estimated {_against(density, _margin_db(load[on]))}."
            )
    return " ".join([*sentences, with_all_on(point), "That is computed from the testbed file, not measured."])


def _margin_db(loads: Floats) -> float:
    return -20 * math.log10(loads.sum())


def _against(density: float, margin_db: float) -> str:
    return (
        f"{figure(density)} W/m², {abs(margin_db):.1f} dB {'under' if margin_db >= 0 else 'over'} the limit"
    )
