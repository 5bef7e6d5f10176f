"""What has been learned of the room, beside what the testbed file says."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.consumption import Measured
from chargectl.controller.report.exposure import Exposure, exposures
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.interference import judge
from chargectl.model.learning.learner import Learner

_DB = 20 / np.log(10)  # decibels for each unit of log amplitude
_MEASURED_SD = 0.3  # A link whose log amplitude is less sure than this, or 2.6 dB, is still a guess.
_VISIBLE_SD = 4.0  # A gain shows if it is this many standard deviations of a reading.


@dataclass(frozen=True, kw_only=True)
class LinkReport:
    charger: str
    sensor: str
    predicted_uw: float | None  # by the geometry
    learned_uw: float
    sd_db: float
    measured: bool  # or else inferred from the geometry and from the other links


@dataclass(frozen=True, kw_only=True)
class SensorReport:
    id: str
    consumption_uw: float
    consumption_sd_uw: float
    filed_uw: float
    bursty: bool
    observations: int


@dataclass(frozen=True, kw_only=True)
class RoomReport:
    """The JSON of `ctl room`."""

    name: str
    observations: int
    verdict: str  # interfere, add, unstable or undecided
    sure: bool
    mistimed: bool  # it is undecided because the readings' times are too uncertain
    telling_observations: int
    log_odds_of_adding: float
    gain_db: float | None  # of all links together, against the geometry
    gain_sd_db: float | None
    spread_db: float | None  # of one link around that
    threshold_rise_db: float  # how much more power the harvesters need than their curves say
    noise_mj: float
    chargers: list[str]
    dead: list[str]
    links: list[LinkReport]
    sensors: list[SensorReport]
    exposure: list[Exposure]


def describe_room(testbed: Testbed, learner: Learner, measured: Measured) -> RoomReport:
    verdict, shared = judge(learner), learner.hypotheses.shared
    compared = learner.observations and learner.links.placed.any()
    return RoomReport(
        name=testbed.name,
        observations=learner.observations,
        verdict=verdict.kind,
        sure=verdict.sure,
        mistimed=verdict.mistimed,
        telling_observations=verdict.telling,
        log_odds_of_adding=round(verdict.adding_lead, 1),
        gain_db=round(float(_DB * shared.offsets[0]), 2) if compared else None,
        gain_sd_db=round(float(_DB * shared.doubt[0, 0] ** 0.5), 2) if compared else None,
        spread_db=round(float(_DB * shared.spreads.link_gain**0.5), 2) if compared else None,
        threshold_rise_db=_threshold_rise_db(learner),
        noise_mj=_rounded(np.median(learner.reading_noise_j) * 1e3),
        chargers=list(testbed.charger_ids),
        dead=np.array(testbed.charger_ids)[learner.dead_chargers.dead].tolist(),
        links=_links(testbed, learner),
        sensors=_sensors(testbed, learner, measured),
        exposure=exposures(testbed),
    )


def as_world(testbed: Testbed, learner: Learner, measured_w: Floats) -> dict[str, Any]:
    """A world file of the likeliest room. It is one room that fits, where the readings allow several."""
    gains = learner.ensemble.likeliest_gains(learner.shared).astype(complex)
    rise_db = _threshold_rise_db(learner)
    return {
        "version": 1,
        "coherent": learner.hypotheses.shared.coherent,
        "redraw_phases": judge(learner).kind == "unstable",
        "noise_mj": _rounded(np.median(learner.reading_noise_j) * 1e3),
        "consumption_uw": [_rounded(watts * 1e6) for watts in measured_w],
        "dead": np.array(testbed.charger_ids)[learner.dead_chargers.dead].tolist(),
        "gains": np.stack([gains.real, gains.imag], axis=2).round(9).tolist(),
    } | ({"threshold_rise_db": [rise_db, rise_db]} if rise_db else {})


def _threshold_rise_db(learner: Learner) -> float:
    return round(float(10 * np.log10(learner.shared.threshold)), 1)


def _links(testbed: Testbed, learner: Learner) -> list[LinkReport]:
    """The links that the learner fits, each sensor's strongest first."""
    links, chargers, sensors = learner.links, testbed.charger_ids, testbed.sensor_ids
    sizes = learner.ensemble.members[..., : links.count].astype(float)
    predicted, placed = np.abs(links.fitted(links.gains)) ** 2 * 1e6, links.fitted(links.placed)
    learned = predicted * np.exp(2 * sizes.mean(axis=1)) * ~learner.dead_chargers.dead[links.near]
    sd = sizes.std(axis=1, ddof=1)
    # All the learner's candidate fits saw the same noisy readings, so their spread understates the doubt.
    noise_uw = 1e6 * learner.noise_j / learner.harvesters.efficiency / testbed.control.charging_s
    floor = noise_uw[:, None] / 2 / np.maximum(learned, 1e6 * learner.harvesters.threshold_w[:, None] + 1)
    measured = _seen_to_matter(learner, learned, noise_uw) & (sd < _MEASURED_SD)
    return [
        LinkReport(
            charger=chargers[links.near[sensor, link]],
            sensor=sensors[sensor],
            predicted_uw=_rounded(predicted[sensor, link]) if placed[sensor, link] else None,
            learned_uw=_rounded(learned[sensor, link]),
            sd_db=round(float(_DB * np.hypot(sd[sensor, link], floor[sensor, link])), 2),
            measured=bool(measured[sensor, link]),
        )
        for sensor in range(len(sensors))
        for link in np.argsort(-np.maximum(learned[sensor], predicted[sensor] * placed[sensor]))
    ]


def _seen_to_matter(learner: Learner, power_uw: Floats, noise_uw: Floats) -> Bools:
    """M x L: the link's charger was on while the sensor gained, and could change that by more than noise."""
    memory, links = learner.memory, learner.links
    harvested = learner.harvested_j
    gained = (memory.stamp > 0) & ~memory.filled & (harvested > _VISIBLE_SD * learner.noise_j[:, None])
    was_on = np.unpackbits(np.bitwise_or.reduce(memory.sets[:, :, 0] * gained[..., None], axis=1), axis=1)
    cross_uw = 2 * np.sqrt(power_uw * learner.harvesters.threshold_w[:, None] * 1e6) * learner.shared.coherent
    return np.asarray((links.fitted(was_on) > 0) & (power_uw + cross_uw > _VISIBLE_SD * noise_uw[:, None]))


def _sensors(testbed: Testbed, learner: Learner, measured: Measured) -> list[SensorReport]:
    filed_w = build.drains(testbed)
    return [
        SensorReport(
            id=name,
            consumption_uw=_rounded(measured.mean_w[sensor] * 1e6),
            consumption_sd_uw=_rounded(measured.sd_w[sensor] * 1e6),
            filed_uw=_rounded(filed_w[sensor] * 1e6),
            bursty=bool(measured.bursty[sensor]),
            observations=int((learner.memory.stamp[sensor] > 0).sum()),
        )
        for sensor, name in enumerate(testbed.sensor_ids)
    ]


def _rounded(figure: float | np.floating) -> float:
    return float(f"{figure:.4g}")


MISTIMED = (
    "Whether the chargers interfere or just add is undecided. The readings came at such uncertain times, "
    "beside the length of a pulse, that they cannot be matched with what was on."
)
VERDICTS = {
    "interfere": "The chargers interfere: two together give more or less than their sum, the same each time.",
    "add": (
        "The chargers' powers just add. All-on is then the fastest way to charge; "
        "planning still saves radiated energy and keeps the limits."
    ),
    "unstable": (
        "The chargers interfere, but differently each time that they are switched on. No plan can rely on "
        "that, so the controller plans on the average and corrects itself from the readings."
    ),
    "undecided": (
        "The readings do not show whether the chargers interfere or just add. That needs trials of pairs, "
        "and sensors that are far from full and within reach of both."
    ),
}
