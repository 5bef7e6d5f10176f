"""A world: how the pretend room differs from the testbed file. The controller never sees one."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, WrapValidator

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Testbed
from chargectl.config.section import Count, Id, NonNegative, Position, Positive, Section, Share, flaws_of
from chargectl.config.text import parse_json, read_text
from chargectl.model import build
from chargectl.model.arrays import Complexes
from chargectl.sim.channels import ADDING_WORLDS, WORLDS, draw_gains


class Move(Section):
    sensor: Id
    period: Count
    position_m: Position


_FOR_EACH_SENSOR = ("consumption_uw", "report_every_s")


def _for_each_sensor(value: Any, check: Callable[[Any], Any]) -> Any:
    try:
        return check(value)
    except ValidationError:
        raise ValueError("should be a number from 0 up, or one for each sensor, as in 10,25,40") from None


class ConsumptionChange(Section):
    period: Count
    factor: NonNegative


class Outage(Section):
    period: Count
    periods: Count


class Imperfections(Section):
    """Each is off by default. They are keys of a world file, and of `--with KEY=VALUE`."""

    noise_mj: NonNegative = 0.0
    adc_step_mj: NonNegative = 0.0
    outliers: Share = 0.0
    report_every_s: Annotated[Positive | list[Positive] | None, WrapValidator(_for_each_sensor)] = None
    unaligned: bool = False
    late_s: NonNegative = 0.0
    lost: Share = 0.0
    consumption_uw: Annotated[NonNegative | list[NonNegative] | None, WrapValidator(_for_each_sensor)] = None
    consumption_change: ConsumptionChange | None = None
    burst_every_s: Positive | None = None
    leakage_per_hour: NonNegative = 0.0
    silent_below: Share = 0.0
    dead: Annotated[list[Id], BeforeValidator(lambda v: v if isinstance(v, list) else str(v).split(","))] = (
        Field(default_factory=list)
    )
    charger_gain_db: Annotated[float, Field(ge=-60, le=60)] = 0.0
    redraw_phases: bool = False
    move: Move | None = None
    brown_out: bool = False
    overshoot: NonNegative = 0.0
    store_spread: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    threshold_rise_db: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None
    people_db: Annotated[float, Field(ge=0, le=30)] = 0.0
    outage: Outage | None = None
    start_empty: bool = False


# The world "powercast" is "free" with nodes that behave as a P2110B does. Its data sheet has them wake at
# 1.25 V and clamp at 1.8 V. One that AMBIENT-6G measured needed -9.5 dBm at 0.5 V and -4.5 dBm at 1.25 V,
# where the data sheet's curve starts at -13 dBm. The other figures are our choice.
_POWERCAST = {
    "brown_out": True,
    "overshoot": (1.8 / 1.25) ** 2 - 1,
    "store_spread": 0.25,
    "threshold_rise_db": [0.2, 8.5],
    "people_db": 1.0,
    "unaligned": True,
    "lost": 0.1,
}
WORLD_NAMES = (*WORLDS, "powercast")


class _WorldFile(Imperfections):
    version: Literal[1] = 1
    coherent: bool = True
    fair: bool = False
    gains: list[list[list[float]]] | None = None


@dataclass(frozen=True)
class World:
    gains: Complexes | None  # N x M; None where the testbed's own table is the truth
    coherent: bool
    imperfections: Imperfections


def world_named(testbed: Testbed, name: str | os.PathLike[str]) -> str:
    """The world "auto" is the room just as the testbed file gives it, in which TX91501s' powers add."""
    if name != "auto":
        return os.fspath(name)
    return (
        "exact-free"
        if testbed.runs_free and testbed.radio.model in ("learned", "additive") and testbed.placed
        else "exact"
    )


def make_world(testbed: Testbed, name: str, seed: int, settings: list[str] | None = None) -> World:
    """`name` is one of WORLD_NAMES or a file, and `settings` are KEY=VALUE imperfections."""
    data: Any = {}
    if (name := world_named(testbed, name)) == "powercast":
        name, data = "free", _POWERCAST
    elif name not in WORLDS:
        if not Path(name).is_file():
            raise InputError(f'There is no world or world file "{name}". {suggest(name, WORLD_NAMES)}')
        data = parse_json(Path(name), read_text(Path(name)))
        if not isinstance(data, dict):
            raise InputError(f'{name}: should be a JSON object, with "gains" among its keys.')
    given = dict(map(_setting, settings or []))
    try:
        file = _WorldFile.model_validate(data | given)
    except ValidationError as error:
        flaws = flaws_of(error, _WorldFile)
        origins = ["--with" if flaw.place[0] in given else f"{name}:" for flaw in flaws]
        lines = (f"{o} {'.'.join(map(str, f.place))}: {f.text}" for o, f in zip(origins, flaws, strict=True))
        raise InputError(*lines) from None
    _check_against(testbed, file)
    if file.gains is not None:
        return World(_given_gains(name, file.gains, testbed), file.coherent, file)
    if name == "exact" and testbed.radio.table and (testbed.radio.model == "table" or not testbed.placed):
        for key in ("charger_gain_db", "threshold_rise_db", "people_db"):
            if getattr(file, key):
                raise InputError(f"{key} needs gains, and a table of sets has none. Leave it out.")
        return World(None, True, file)
    if not testbed.placed:
        raise InputError(
            f'The world "{name}" needs every position. Add them, or give a world file with gains.'
        )
    gains = draw_gains(testbed, name if name in WORLDS else "exact", np.random.default_rng(seed), file.fair)
    return World(gains, file.coherent and name not in ADDING_WORLDS, file)


def settings_of(imperfections: Mapping[str, Any] | Sequence[str]) -> list[str]:
    """The imperfections as the KEY=VALUE texts of `--with`. Values may be numpy arrays or numbers."""
    if not isinstance(imperfections, Mapping):
        return [imperfections] if isinstance(imperfections, str) else list(imperfections)
    return [
        f"{key}={value if isinstance(value, str) else ','.join(value)}"
        if key == "dead"
        else f"{key}={json.dumps(value, default=lambda array: np.asarray(array).tolist())}"
        for key, value in imperfections.items()
        if key != "dead" or len(value)
    ]


def _setting(text: str) -> tuple[str, Any]:
    key, has_value, value = text.partition("=")
    try:
        if key in _FOR_EACH_SENSOR and "," in value and not value.startswith("["):
            value = f"[{value}]"
        return key, value if key == "dead" else json.loads(value if has_value else "true")
    except ValueError:
        return key, value


def _check_against(testbed: Testbed, given: Imperfections) -> None:
    moved = [given.move.sensor] if given.move else []
    for kind, names, known in (
        ("charger", given.dead, testbed.charger_ids),
        ("sensor", moved, testbed.sensor_ids),
    ):
        for unknown in (name for name in names if name not in known):
            raise InputError(
                f'The world names a {kind} "{unknown}" that the testbed lacks. {suggest(unknown, known)}'
            )
    for key in _FOR_EACH_SENSOR:
        if isinstance(figures := getattr(given, key), list) and len(figures) != len(testbed.sensors):
            raise InputError(
                f"The world's {key} lists {len(figures)} figures for {len(testbed.sensors)} sensors. "
                "Give one for each, in the testbed file's order, or one for all."
            )
    if moved and not all(charger.position_m for charger in testbed.chargers):
        raise InputError("Moving a sensor needs every charger's position. Add them to the testbed file.")


def _given_gains(name: str, gains: list[list[list[float]]], testbed: Testbed) -> Complexes:
    chargers, sensors = len(testbed.chargers), len(testbed.sensors)
    if len(gains) != chargers or any(len(row) != sensors or {*map(len, row)} != {2} for row in gains):
        raise InputError(
            f"{name}: gains should be {chargers} chargers x {sensors} sensors x [re, im], as the testbed is."
        )
    return np.where(build.gains(testbed) == 0, 0, np.array(gains) @ [1, 1j])  # 0 is beyond range_m
