"""`chargectl.layouts`, and sweeps: comparisons over such layouts while one of their sizes varies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from chargectl.config.errors import InputError
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS, Testbed
from chargectl.controller.experiments.compare import compare
from chargectl.controller.experiments.results import Row
from chargectl.controller.library.arguments import whole_number
from chargectl.controller.planners.registry import planner_class
from chargectl.model import build
from chargectl.sim.layouts import random_testbed

Axis = Literal["chargers", "sensors", "capacity"]

PAPERS_RANGE_M = 6.78
FIRST_CHARGERS = 4  # in our Fig. 5 (a), the sensors are placed round this many chargers
# The paper prints no axis ranges in its text, so these are ours, around its default setting.
AXES: dict[Axis, Sequence[float]] = {
    "chargers": (6, 8, 10, 12, 14),
    "sensors": (30, 40, 50, 60, 70),
    "capacity": (2, 3, 4, 5, 6),
}


def layouts(
    chargers: int = 12,
    sensors: int = 50,
    count: int = 20,
    seed: int = 0,
    side_m: float = 50.0,
    range_m: float | None = None,
    *,
    capacity_mj: float = 4.0,
    first_chargers: int | None = None,
) -> list[Testbed]:
    """Random testbeds in the paper's setting, for `compare`. Layout k has the seed `seed + k`.

    The chargers stand anywhere on a square floor, and each sensor is 0.5 m to 6 m from the nearest.
    `range_m` is the testbed's key of that name, and moves nothing. With `first_chargers`, the sensors are
    placed round only so many, and the others are added among them, so the sensors stay as `chargers` grows.
    """
    for name, size in {"side_m": side_m, "capacity_mj": capacity_mj, "range_m": range_m}.items():
        if not (size is None and name == "range_m") and not (isinstance(size, Real) and 0 < size < math.inf):
            raise InputError(f"{name} should be a positive number, not {size!r}.")
    first = whole_number(seed, "seed", 0)
    sizes: dict[str, Any] = {
        "chargers": whole_number(chargers, "chargers", 1, MAX_CHARGERS),
        "sensors": whole_number(sensors, "sensors", 1, MAX_SENSORS),
        "first_chargers": None
        if first_chargers is None
        else whole_number(first_chargers, "first_chargers", 1),
        "capacity_mj": float(capacity_mj),
        "side_m": float(side_m),
        "range_m": range_m and float(range_m),
    }
    return [random_testbed(first + number, **sizes) for number in range(whole_number(count, "count", 1))]


@dataclass(frozen=True)
class SweepPoint:
    """One planner's results at one value of what is varied. The means are over the finished runs alone."""

    vary: Axis
    value: float
    planner: str
    finished: int = 0
    unfinished: int = 0
    refused: int = 0
    mean_periods: float | None = None
    ci95: float | None = None
    range_m: float | None = None
    baseline: str | None = None  # the difference is this planner's periods less the baseline's, by layout
    pairs: int | None = None
    mean_difference: float | None = None
    ci95_difference: float | None = None


def sweep_at(
    vary: Axis, value: float, planners: Sequence[str], setting: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[list[SweepPoint], list[Row]]:
    """A point for each planner, and every run. `setting` is for `layouts`, and `options` for `compare`."""
    varied: dict[str, Any] = {"capacity_mj": value} if vary == "capacity" else {vary: int(value)}
    testbeds, seed = layouts(**setting, **varied), setting["seed"]
    able = {name: name for name in planners if _accepts(name, testbeds[0])}
    table = compare(testbeds, able, seed=seed, **options) if able else None
    means = {row["planner"]: row for row in table.means} if table else {}
    differences = {row["planner"]: row for row in table.differences} if table else {}
    points, runs = [], []
    for name in planners:
        mean, difference = means.get(name, {}), differences.get(name, {})
        points.append(
            SweepPoint(
                vary,
                value,
                name,
                finished=mean.get("finished", 0),
                unfinished=mean.get("unfinished", 0),
                refused=0 if mean else len(testbeds),
                mean_periods=mean.get("mean_periods"),
                ci95=mean.get("ci95_periods"),
                range_m=setting["range_m"],
                baseline=difference.get("baseline"),
                pairs=difference.get("pairs"),
                mean_difference=difference.get("mean_periods"),
                ci95_difference=difference.get("ci95_periods"),
            )
        )
        own = [run for run in table or () if run["planner"] == name]
        for number, run in enumerate(own or [{}] * len(testbeds)):
            finished = run if run.get("finished") else {}
            runs.append(
                {
                    "vary": vary,
                    "value": value,
                    "planner": name,
                    "seed": seed + number,
                    "result": "finished" if finished else "unfinished" if run else "refused",
                    "periods": finished.get("periods"),
                    "radiated_j": finished.get("radiated_j"),
                    "planning_s": None if options["world"] else run.get("computing_s"),
                    "range_m": setting["range_m"],
                }
            )
    return points, runs


def _accepts(planner: str, testbed: Testbed) -> bool:
    """The planners that list every set refuse a large testbed."""
    try:
        planner_class(planner, build.fixed_model(testbed, "additive"))
    except InputError:
        return False
    return True
