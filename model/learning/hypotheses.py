"""Bayesian model selection: are the chargers' phases as filed or unknown, or do their powers just add?

The settings that all sensors share are fitted once under each of these three hypotheses, because a local
optimiser cannot get from one to another. The hypothesis with the most evidence is called the leader.
"""

from dataclasses import replace

import numpy as np

from chargectl.model.arrays import Floats, Ints
from chargectl.model.learning.cancelling import waves_cancel
from chargectl.model.learning.likelihood import USUAL_JITTER_S, Likelihood, Sensing
from chargectl.model.learning.links import Links
from chargectl.model.learning.memory import Memory
from chargectl.model.learning.phase_guess import likely_phases
from chargectl.model.learning.pooling import HypothesisFit, SensorSample, improve
from chargectl.model.learning.prior import (
    ANY_PHASE_VARIANCE,
    UNPLACED_GAIN_VARIANCE,
    Prior,
    SharedSettings,
    Spreads,
)

FILE_PHASES, UNKNOWN_PHASES, POWERS_ADD = range(3)
_FILE_SPREADS = Spreads(
    link_gain=0.1**2,
    link_phase=0.1**2,
    sensor_gain=0.05**2,
    position=0.015**2,
    charger_gain=0.05**2,
    charger_phase=0.1**2,
    reading=1.0,
    harvest=0.01**2,
    fading=1e-3,
    timing=USUAL_JITTER_S**2,
)
# Once the readings match the file, the prior's variances are made much smaller, so that they blur no fit.
_TIGHT_SPREADS = Spreads(*np.multiply(_FILE_SPREADS, 0.02).tolist())._replace(
    reading=1.0, timing=_FILE_SPREADS.timing
)
_LOOSE_SPREADS = _FILE_SPREADS._replace(link_gain=0.2**2, link_phase=0.2**2, position=0.005**2)
_FIRST_SPREADS = (
    _FILE_SPREADS,
    _LOOSE_SPREADS._replace(charger_phase=ANY_PHASE_VARIANCE),
    _LOOSE_SPREADS._replace(fading=0.0),
)

# The shared settings are few, so a sample of the sensors and of their strongest links is enough to fit them.
_SAMPLED_SENSORS, _SAMPLED_LINKS = 200, 12
_ROUND_COST = 8  # One round of the shared fit costs as much as this many optimiser steps for each sensor.
# Until the age YOUNG, each new observation moves the settings far, so a refit gets more rounds.
YOUNG, _MOST_ROUNDS, _LATER_ROUNDS = 4, 5, 2
_GROWTH, _LONGEST_WAIT = 1.15, 500  # A refit is due once the age has grown by this factor, or by this amount.
# A hypothesis whose evidence is this far behind the leader's is left out of most refits. All three are fitted
# again, and the phases guessed afresh, each time that the age has grown by _GROWTH_TO_FIT_ALL.
_FAR_BEHIND, _GROWTH_TO_FIT_ALL = 50.0, 1.9
# A fresh guess at the phases gets more rounds, and starts with some fading, which leaves it room to be wrong.
_EXTRA_ROUNDS, _FRESH_FADING = 2, 0.1
# Fading is the share of the interference that is new in each observation. The room is called unstable if
# that exceeds _UNSTABLE_FADING, which is more than people who move about a steady room cause.
_UNSTABLE_FADING = 0.2
# A poor fit of a steady room looks like fading too, so the limit is raised by what a poor fit could mimic.
# That is in proportion to the variance of the links' gains, and is larger while the age is low.
_POOR_FIT, _EARLY_POOR_FIT, _LEAST_LINK_VARIANCE = 0.3, 16.0, 0.01
_SHIFTED_VARIANCE = 0.2**2  # If the chargers' phases vary by less, they count as those in the file.
_EXACT_VARIANCE = 0.015  # The file counts as right once the fitted variances add up to less than this.
# Between walls a link's fit has many modes, and Laplace's approximation sees one, so it finds the spreads too
# narrow at first. They are widened by these variances, which are halved at this age.
_WIDER_GAIN, _WIDER_PHASE, _WIDENING_AGE = 0.35, 0.6, 15.0
# The links' gains vary by at most the first of these in free space, and by at least the second between walls.
_WALLS = (0.13**2, 0.25**2)
_FREE_RUNNING_ODDS = 1.0  # nats, before any reading, that the powers of free-running chargers add
_NOISE_AS_FILED = (0.4, 1.6)  # The file's reading noise is kept while the fitted variance is in this ratio.


class Hypotheses:
    def __init__(self, links: Links, runs_free: bool = False) -> None:
        """If the chargers probably run free, their powers are taken to add until the readings deny it."""
        self._runs_free = runs_free
        sensors = len(links.near)
        self.sensors: Ints = np.linspace(0, sensors - 1, min(sensors, _SAMPLED_SENSORS)).round().astype(int)
        self._links = links.take(self.sensors).strongest(_SAMPLED_LINKS)
        kept = np.arange(self._links.count)
        self.parameters: Ints = np.r_[kept, links.count + kept, -1]  # those fitted for a sampled sensor
        modes = np.zeros((len(self.sensors), len(self.parameters)), np.float32)
        self.fits = [
            HypothesisFit(SharedSettings.first(links, number != POWERS_ADD, guess), modes)
            for number, guess in enumerate(_FIRST_SPREADS)
        ]
        self.leader = POWERS_ADD if runs_free else FILE_PHASES
        self.adding_lead = 0.0  # how much more evidence POWERS_ADD has than the better of the others
        self.age = self.fitted_at = self.all_fitted_at = 0.0  # in periods' worth of observations

    @property
    def shared(self) -> SharedSettings:
        return self.fits[self.leader].shared

    @property
    def adding_margin(self) -> float:
        """How far ahead the hypothesis that powers add must be, before it becomes the leader.

        It needs a margin because its plan is to switch everything on, which could never reveal a mistake.
        """
        return min(2 + 0.2 * len(self.sensors), 12) * (1 if self._links.placed.all() else 2)

    @property
    def due(self) -> bool:
        return self.age > min(_GROWTH * self.fitted_at, self.fitted_at + _LONGEST_WAIT)

    @property
    def unstable(self) -> bool:
        """Whether the interference is new at each switch. At first, a poor fit of a room looks the same."""
        spreads = self.shared.spreads
        loose = spreads.link_gain + UNPLACED_GAIN_VARIANCE * (not self._links.placed.all())
        mimicked = (_POOR_FIT + _EARLY_POOR_FIT / max(self.fitted_at, 1)) * (loose + _LEAST_LINK_VARIANCE)
        return bool(spreads.fading > _UNSTABLE_FADING + mimicked)

    @property
    def phases(self) -> Floats | None:
        """Radians to add to each charger, where they are not as filed."""
        if self.leader == POWERS_ADD or self.shared.spreads.charger_phase < _SHIFTED_VARIANCE:
            return None
        return self.shared.of_chargers(self._links.chargers)[:, 1]

    @property
    def coherence(self) -> float:
        """How much of the interference that the geometry and those phases predict is really there."""
        shared = self.assumed()
        return float(np.exp(-shared.phase_variance(self._links))) * shared.coherent

    def assumed(self) -> SharedSettings:
        """The leader's settings, adjusted for use as the prior of each sensor's own fit."""
        shared, reading = self.shared, self.shared.spreads.reading
        coherent = shared.coherent and not self.unstable
        walls = coherent * float(np.interp(shared.spreads.link_gain, _WALLS, (0, 1)))
        widening = walls / (1 + self.fitted_at / _WIDENING_AGE)
        spreads = shared.spreads._replace(
            link_gain=shared.spreads.link_gain + widening * _WIDER_GAIN,
            link_phase=shared.spreads.link_phase + widening * _WIDER_PHASE,
            reading=1.0 if _NOISE_AS_FILED[0] < reading < _NOISE_AS_FILED[1] else reading,
            fading=float(self.unstable),
        )
        return replace(shared, coherent=coherent, spreads=spreads)

    def rescale_noise(self, factor: float) -> None:
        """The fitted noise is a multiple of a figure that has changed, and is now no less than that."""
        for number, fit in enumerate(self.fits):
            spreads = fit.shared.spreads._replace(reading=max(fit.shared.spreads.reading * factor, 1.0))
            self.fits[number] = replace(fit, shared=replace(fit.shared, spreads=spreads))

    def refit_sooner(self, forgotten: float) -> None:
        """Lower the age, which makes refits frequent, since this share of the sensors have seen a change.

        The power is high so that a change at a quarter of the sensors already takes off two thirds of it.
        """
        self.age, self.fitted_at, self.all_fitted_at = (
            age * (1 - forgotten) ** 4 for age in (self.age, self.fitted_at, self.all_fitted_at)
        )

    def refit(self, memory: Memory, sensing: Sensing, best: Floats, work: float, thorough: bool) -> float:
        """`best` are every sensor's best known parameters under the leader. Returns the work done."""
        sensing, size = sensing.take(self.sensors), len(self.shared.offsets)
        seen, interfered = memory.of(self.sensors), self.shared.coherent
        sample = SensorSample(
            self._links,
            Likelihood(seen, self._links, sensing),
            Prior(self._links, size, sensing.expected_drain_w, sensing.drain_sd_w),
        )
        young = thorough or self.age <= YOUNG
        fit_all = thorough or self.age > min(
            _GROWTH_TO_FIT_ALL * self.all_fitted_at, self.all_fitted_at + _LONGEST_WAIT
        )
        cost = _ROUND_COST * len(self.sensors) * len(self.parameters) ** 2
        least = self.fits[self.leader].evidence - _FAR_BEHIND
        chosen = [number for number, old in enumerate(self.fits) if fit_all or old.evidence > least]
        if not self._links.placed.any():  # with no geometry, the first two hypotheses are the same
            chosen = [number for number in chosen if number != UNKNOWN_PHASES]
        # Added powers can pass off losses as noisy readings, so the test takes the least noise that fits.
        reading = min(each.shared.spreads.reading for each in self.fits)
        if waves_cancel(seen, sensing.least_drain_w, sensing.noise_j * reading**0.5):
            chosen = [number for number in chosen if number != POWERS_ADD] or [FILE_PHASES]
            self.adding_lead = min(self.adding_lead, -_FAR_BEHIND)
        rounds = int(np.clip(work / cost / (len(chosen) + 1), 1, _MOST_ROUNDS if young else _LATER_ROUNDS))
        offered, refitted = best[self.sensors][:, self.parameters], []
        for number in chosen:
            # Once the file is right, added powers are still weighed until the readings have ruled them out.
            is_open = number == POWERS_ADD and self.adding_lead >= -self.adding_margin
            if FILE_PHASES in refitted and not thorough and not is_open and self._file_is_right():
                continue
            old = self.fits[number]
            alike = self.fitted_at > 0 and old.shared.coherent == self.shared.coherent
            guess = (
                _TIGHT_SPREADS if number == FILE_PHASES and self._file_is_right() else _FIRST_SPREADS[number]
            )
            self.fits[number] = improve(old, guess, sample, rounds, offered if alike else None)
            refitted.append(number)
        self._choose(refitted)
        guesses = UNKNOWN_PHASES in refitted and (fit_all or young) and self.adding_lead < _FAR_BEHIND
        if guesses and self.shared.has_chargers:
            self._guess_phases(
                sample, likely_phases(seen, self._links, sensing, self.shared.offsets[0]), rounds
            )
            self._choose(refitted)
        if interfered and not (self.shared.coherent or thorough):
            # The planner will now switch everything on, which may starve a few sensors. A low age lets
            # their readings alone bring about another refit soon.
            self.age = self.all_fitted_at = min(self.age, YOUNG)
        self.fitted_at, self.all_fitted_at = self.age, self.age if fit_all else self.all_fitted_at
        return cost * rounds * (len(refitted) + guesses)

    def _file_is_right(self) -> bool:
        """Whether the room is so nearly as filed that no other hypothesis could do better."""
        shared = self.fits[FILE_PHASES].shared
        spreads = shared.spreads
        loose = spreads.link_gain + spreads.fading + shared.phase_variance(self._links)
        return bool(loose < _EXACT_VARIANCE and self._links.placed.all())

    def _guess_phases(self, sample: SensorSample, phases: Floats, rounds: int) -> None:
        shared = SharedSettings.first(
            self._links, True, _FIRST_SPREADS[UNKNOWN_PHASES]._replace(fading=_FRESH_FADING)
        )
        shared = replace(shared, threshold=self.shared.threshold)
        shared.offsets[0] = self.shared.offsets[0]
        shared.of_chargers(self._links.chargers)[:, 1] = phases
        start = HypothesisFit(shared, sample.prior.mean(shared).astype(np.float32))
        fresh = improve(start, _FIRST_SPREADS[UNKNOWN_PHASES], sample, rounds + _EXTRA_ROUNDS)
        if fresh.evidence > self.fits[UNKNOWN_PHASES].evidence:
            self.fits[UNKNOWN_PHASES] = fresh

    def _choose(self, chosen: list[int]) -> None:
        """Pick the leader among those just refitted. The others are left out until all are fitted again."""
        self.fits = [
            each if number in chosen else replace(each, evidence=-np.inf)
            for number, each in enumerate(self.fits)
        ]
        evidence = np.array([each.evidence for each in self.fits])
        if np.isfinite(lead := evidence[POWERS_ADD] - evidence[:POWERS_ADD].max()):
            self.adding_lead = float(lead)
        evidence[POWERS_ADD] += _FREE_RUNNING_ODDS if self._runs_free else -self.adding_margin
        self.leader = int(evidence.argmax())
