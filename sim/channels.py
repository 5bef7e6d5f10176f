"""The true gains of each named world, drawn around the testbed's geometry."""

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Complexes, all_sets
from chargectl.model.radio import Additive, Coherent, Model

WORLDS = ("exact", "exact-free", "survey", "phases", "free", "room", "room-free")
ADDING_WORLDS = ("exact-free", "free", "room-free")

_SURVEY_ERROR_M = 0.03
_GAIN_ERROR_DB = 1.0
_RICE_K = 2.0  # direct power over scattered power: our choice of an ordinary indoor channel
_SHADOW_DB = 4.0
_FAIR_BEST_SHARE = 0.03  # In a fair world, some set gives each sensor this share of its capacity in a period.
_FAIR_USEFUL_SETS = 0.1  # In a fair world, this share of the sets gives each sensor something.
_JUDGED_CHARGERS = 12  # With more chargers, fairness is judged on 2**12 sets drawn at random.
_REDRAWS = 200


def draw_gains(testbed: Testbed, world: str, rng: np.random.Generator, fair: bool = False) -> Complexes:
    """N x M. With `fair`, the links of each sensor that can hardly be charged are drawn again."""
    gains = _links(testbed, world, rng)
    turns = np.ones((len(gains), 1), complex)
    if world in ("phases", "room", "room-free"):
        turns = np.exp(2j * np.pi * rng.random(turns.shape))
    if not fair:
        return gains * turns
    for _ in range(_REDRAWS):
        unfair = ~served_fairly(testbed, true_model(testbed, gains * turns, world not in ADDING_WORLDS))
        if not unfair.any():
            return gains * turns
        gains[:, unfair] = _links(testbed, world, rng)[:, unfair]
    raise InputError(
        f'No fair "{world}" was found: the sensor "{testbed.sensor_ids[unfair.argmax()]}" gets too little '
        "for its capacity in every draw. Move it nearer to a charger, or leave out fair."
    )


def true_model(testbed: Testbed, gains: Complexes, coherent: bool) -> Model:
    harvesters, seconds = build.harvesters(testbed), testbed.control.charging_s
    if coherent:
        return Coherent.from_gains(gains, harvesters, seconds)
    return Additive(np.abs(gains) ** 2, harvesters, seconds)


def served_fairly(testbed: Testbed, model: Model) -> Bools:
    """For each sensor, whether one set gives it a fair amount, and enough sets give it something."""
    if model.chargers <= _JUDGED_CHARGERS:
        sets = all_sets(model.chargers)
    else:
        sets = np.random.default_rng(0).random((1 << _JUDGED_CHARGERS, model.chargers)) < 0.5
    energy = model.energy(sets)
    enough = energy.max(axis=0) >= _FAIR_BEST_SHARE * build.capacities(testbed)
    return np.asarray(enough & ((energy > 0).mean(axis=0) >= _FAIR_USEFUL_SETS))


def _links(testbed: Testbed, world: str, rng: np.random.Generator) -> Complexes:
    """The gains, before each charger's own phase."""
    if world == "survey":
        misplaced = {
            key: [
                entry.model_copy(update={"position_m": list(rng.normal(entry.position_m, _SURVEY_ERROR_M))})
                for entry in getattr(testbed, key)
            ]
            for key in ("chargers", "sensors")
        }
        return build.gains(testbed.model_copy(update=misplaced))
    gains = build.gains(testbed)
    if world in ("exact", "exact-free"):
        return gains
    if world in ("phases", "free"):
        return np.asarray(gains * 10 ** (rng.normal(0, _GAIN_ERROR_DB, gains.shape) / 20))
    scattered = np.abs(gains) * (rng.normal(size=gains.shape) + 1j * rng.normal(size=gains.shape)) / 2**0.5
    faded = (np.sqrt(_RICE_K) * gains + scattered) / np.sqrt(_RICE_K + 1)
    return np.asarray(faded * 10 ** (rng.normal(0, _SHADOW_DB, gains.shape) / 20))
