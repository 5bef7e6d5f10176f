"""How a bench will do in a real room: its load in many plausible rooms, drawn at random (Monte Carlo)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.planners.phase_steps import StepChoices, narrowed
from chargectl.controller.planners.problem import NEVER, Problem
from chargectl.controller.planners.sustain.assessment import Assessment, Options
from chargectl.controller.planners.sustain.rehearsal import lives
from chargectl.controller.report.words import power
from chargectl.model import build
from chargectl.model.arrays import Floats
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.posterior import Learned
from chargectl.model.radio import Additive, Coherent, Model, Table

# A larger testbed gets fewer rooms, and one that could not have the fewest gets no forecast.
_FEWEST_ROOMS, _MOST_ROOMS, _LINKS_IN_ALL_ROOMS, _MOST_LINKS = 20, 80, 6000, 10_000
_ROUNDS = 4  # of looking for better sets in each room
_SAFE_LOAD = 0.85  # finite stores in a changing room often cannot carry more

# What is unknown before a room has been learned. The docs give the grounds for these figures.
_COMMON_SD_DB, _LINK_SD_DB = 0.8, (1.0, 2.5)
# A real P2110B's threshold is above its data sheet's. This gives the dB at each rank, from best to worst.
_DATA_SHEET_SHORTFALL_DB = {0.0: 0.0, 0.12: 6.0, 1.0: 9.5}
_CONSUMPTION_SD = 0.6  # of the logarithm: a guess at one sensor's consumption is often out by half
_MEASURED_SD = 0.1  # what is left of the doubt in a sensor's need and its harvest once both are measured


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Each range is from the 10th to the 90th percentile. A load is infinite with a sensor out of reach."""

    load_range: tuple[float, float]
    chance_sustainable: float
    radiated_w_range: tuple[float, float]

    def document(self) -> dict[str, Any]:
        return {
            "load_range": [load if math.isfinite(load) else None for load in self.load_range],
            "chance_sustainable": self.chance_sustainable,
            "radiated_w_range": list(self.radiated_w_range),
        }

    def sentence(self) -> str:
        (low, high), (least_w, most_w) = self.load_range, self.radiated_w_range
        load = f"a load of {low:.2f} to {high:.2f}"
        if math.isinf(high):
            load = f"a load of {low:.2f} or more (at worst a sensor is out of reach)"
        if math.isinf(low):
            load = "a sensor out of reach"
        percent = 5 * round(20 * self.chance_sustainable)
        chance = "under 5%" if percent < 5 else "over 95%" if percent > 95 else f"about {percent}%"
        return (
            f"Forecast: in a real room the chance of keeping every sensor alive is {chance}, with {load} "
            f"and {power(least_w)} to {power(most_w)} radiated."
        )


def forecast(
    testbed: Testbed, knowledge: Knowledge, problem: Problem, waste: float, least_life: float | Floats
) -> Forecast | None:
    """`problem` has no phase steps yet. `waste` is what the controller radiates over the least it could.

    A room cannot be sustained if some store lasts for fewer periods than `least_life`.
    """
    if (links := len(testbed.chargers) * len(testbed.sensors)) > _MOST_LINKS:
        return None
    rng, steps, outcomes = np.random.default_rng(problem.seed), StepChoices(testbed), []
    all_on_w = float(build.radiated_w(testbed, np.ones(len(testbed.chargers), bool)))
    count = int(np.clip(_LINKS_IN_ALL_ROOMS / links, _FEWEST_ROOMS, _MOST_ROOMS))
    for rank in (np.arange(count) + 0.5) / count:
        spread = _MEASURED_SD if knowledge.observations else _CONSUMPTION_SD
        uses = problem.consumption * rng.lognormal(0, spread, len(problem.floor))
        room = replace(
            problem, model=_plausible(testbed, knowledge, rank, rng), consumption=uses, budget_s=0.05
        )
        room = steps.widened(room)
        outlook = Assessment(room, Options(most_load=np.inf, rounds=_ROUNDS)).finish(NEVER)
        each_w = build.radiated_w(testbed, narrowed(outlook.sets, room)[0])
        least_w = outlook.shares @ each_w / max(outlook.shares.sum(), 1)
        outcomes.append((outlook.load, min(least_w * waste, all_on_w), (lives(room) >= least_life).all()))
    loads, radiated_w, lasts = np.array(outcomes).T
    return Forecast(
        load_range=_range(loads),
        chance_sustainable=float(((loads <= _SAFE_LOAD) & (lasts > 0)).mean()),
        radiated_w_range=_range(radiated_w[np.isfinite(loads) | np.isinf(loads).all()]),
    )


def real_harvesters(testbed: Testbed, shortfall_db: float) -> Harvesters:
    """Those that the file gives by the P2110B's data sheet need that much more. Any others are trusted."""
    by_data_sheet = any(sensor.curve == "p2110b" for sensor in testbed.sensors)
    return build.harvesters(testbed).needing(10 ** (by_data_sheet * shortfall_db / 10))


def _range(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.1, 0.9], method="inverted_cdf")
    return float(low), float(high)


def _plausible(testbed: Testbed, knowledge: Knowledge, rank: float, rng: np.random.Generator) -> Model:
    """One room. `rank`, from 0 to 1, says how poor its harvesters are, so that the rooms cover all evenly."""
    model, seconds = knowledge.model, testbed.control.charging_s
    if isinstance(model, Table):
        return Table(model.sets, model.energies * rng.lognormal(0, _MEASURED_SD, model.energies.shape))
    if isinstance(model, Learned):
        members = rng.integers(model.members, size=model.sensors)
        gains = model.gains[:, members, np.arange(model.sensors)].astype(complex)
        harvesters, interferes = model.harvesters, model.coherent
    else:
        gains = build.gains(testbed)
        error_db = rng.normal(rng.normal(0, _COMMON_SD_DB), rng.uniform(*_LINK_SD_DB), gains.shape)
        gains *= 10 ** (error_db / 20) * np.exp(2j * np.pi * rng.random(gains.shape))
        shortfall_db = np.interp(
            rank, list(_DATA_SHEET_SHORTFALL_DB), list(_DATA_SHEET_SHORTFALL_DB.values())
        )
        harvesters = real_harvesters(testbed, shortfall_db)
        interferes = testbed.radio.model == "coherent"
        if testbed.radio.model == "learned" and not testbed.runs_free:
            interferes = rng.random() < 0.5
    if interferes:
        return Coherent.from_gains(gains, harvesters, seconds)
    return Additive(np.abs(gains) ** 2, harvesters, seconds)
