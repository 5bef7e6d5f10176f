"""Bayesian model selection: are the chargers' phases as filed or unknown, or do their powers just add?

The shared settings are fitted from each of these starts, since a descent cannot get from one to another.
The explanation with the most evidence leads.
"""

from dataclasses import replace

import numpy as np

from chargectl.model.arrays import Floats, Ints
from chargectl.model.learning.cancelling import waves_cancel
from chargectl.model.learning.likelihood import USUAL_JITTER_S, Likelihood, Sensing
from chargectl.model.learning.links import Links
from chargectl.model.learning.memory import Memory
from chargectl.model.learning.phase_guess import likely_phases
from chargectl.model.learning.pooling import Explanation, Panel, improve
from chargectl.model.learning.prior import (
    ANY_PHASE_VARIANCE,
    UNPLACED_GAIN_VARIANCE,
    Prior,
    SharedSettings,
    Spreads,
)

AS_FILED, ANY_PHASES, ADDING = range(3)
_AS_FILED = Spreads(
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
# Once the file looks right, this tighter guess replaces that one, whose doubt would only blur the fit.
_EXACTLY = Spreads(*np.multiply(_AS_FILED, 0.02).tolist())._replace(reading=1.0, timing=_AS_FILED.timing)
_LOOSER = _AS_FILED._replace(link_gain=0.2**2, link_phase=0.2**2, position=0.005**2)
_GUESSES = (_AS_FILED, _LOOSER._replace(charger_phase=ANY_PHASE_VARIANCE), _LOOSER._replace(fading=0.0))

_PANEL_SENSORS, _PANEL_LINKS = 200, 12  # a sample of this size is enough to fit the few shared settings
_ROUND_COST = 8  # for each sensor of the panel, a round costs as much as so many steps of one candidate
# Age counts periods' worth of observations. While it is young the settings move far, and get more rounds.
YOUNG, _MOST_ROUNDS, _LATER_ROUNDS = 4, 5, 2
_GROWTH, _LONGEST_WAIT = 1.15, 500  # a refit is due once the age has grown by this factor, or by this amount
# An explanation that is so many nats behind is refitted only at a recount, which is due once the age has
# grown by this factor. The phases are then guessed afresh too.
_FAR_BEHIND, _RECOUNT_GROWTH = 50.0, 1.9
# A fresh guess at the phases gets more rounds, and starts with some fading, which leaves it room to be wrong.
_CATCHING_UP, _FRESH_FADING = 2, 0.1
# A poor fit of a steady room looks like fading: the more so, the wider the links' spread and the lower the
# age. The room is unstable if its fading exceeds what that could mimic by _UNSTABLE, which is more
# than people who move about a steady room give.
_UNSTABLE, _POOR_FIT, _UNSTABLE_DOUBT, _LEAST_LOOSE = 0.2, 0.3, 16.0, 0.01
_SHIFTED = 0.2**2  # with less variance than this, the chargers' phases count as those in the file
_EXACT = 0.015  # the file is right if the variances sum to less, which takes many observations
# Between walls a link's fit has many modes, and Laplace's approximation sees one, so it finds the spreads too
# narrow at first. They are widened by these variances, which are halved at this age.
_WIDER_GAIN, _WIDER_PHASE, _WIDENING_AGE = 0.35, 0.6, 15.0
_WALLS = (0.13**2, 0.25**2)  # the variance of the links' gains: at most in free space, at least between walls
_AS_NOISY = (0.4, 1.6)  # the file's figure for the noise stands while the fitted variance is in this ratio


class Hypotheses:
    def __init__(self, links: Links) -> None:
        sensors = len(links.near)
        self.sensors: Ints = np.linspace(0, sensors - 1, min(sensors, _PANEL_SENSORS)).round().astype(int)
        self._links = links.take(self.sensors).strongest(_PANEL_LINKS)
        kept = np.arange(self._links.count)
        self.parameters: Ints = np.r_[kept, links.count + kept, -1]  # those that the panel fits
        modes = np.zeros((len(self.sensors), len(self.parameters)), np.float32)
        self.explanations = [
            Explanation(SharedSettings.first(links, start != ADDING, guess), modes)
            for start, guess in enumerate(_GUESSES)
        ]
        self.leader = AS_FILED
        self.adding_lead = 0.0  # nats, over the better explanation in which chargers interfere
        self.age = self.fitted_at = self.recounted_at = 0.0  # in periods' worth of observations

    @property
    def shared(self) -> SharedSettings:
        return self.explanations[self.leader].shared

    @property
    def adding_margin(self) -> float:
        """The lead that added powers need. On them the plan is all-on, which would never show a mistake."""
        return min(2 + 0.2 * len(self.sensors), 12) * (1 if self._links.placed.all() else 2)

    @property
    def due(self) -> bool:
        return self.age > min(_GROWTH * self.fitted_at, self.fitted_at + _LONGEST_WAIT)

    @property
    def unstable(self) -> bool:
        """Whether the interference is new at each switch. At first, a poor fit of a room looks the same."""
        spreads = self.shared.spreads
        loose = spreads.link_gain + UNPLACED_GAIN_VARIANCE * (not self._links.placed.all())
        mimicked = (_POOR_FIT + _UNSTABLE_DOUBT / max(self.fitted_at, 1)) * (loose + _LEAST_LOOSE)
        return bool(spreads.fading > _UNSTABLE + mimicked)

    @property
    def phases(self) -> Floats | None:
        """Radians to add to each charger, where they are not as filed."""
        if self.leader == ADDING or self.shared.spreads.charger_phase < _SHIFTED:
            return None
        return self.shared.of_chargers(self._links.chargers)[:, 1]

    @property
    def coherence(self) -> float:
        """How much of the interference that the geometry and those phases predict is really there."""
        shared = self.assumed()
        return float(np.exp(-shared.phase_variance(self._links))) * shared.coherent

    def assumed(self) -> SharedSettings:
        """The leader's settings, as the members are to be fitted under them."""
        shared, reading = self.shared, self.shared.spreads.reading
        coherent = shared.coherent and not self.unstable
        walls = coherent * float(np.interp(shared.spreads.link_gain, _WALLS, (0, 1)))
        widening = walls / (1 + self.fitted_at / _WIDENING_AGE)
        spreads = shared.spreads._replace(
            link_gain=shared.spreads.link_gain + widening * _WIDER_GAIN,
            link_phase=shared.spreads.link_phase + widening * _WIDER_PHASE,
            reading=1.0 if _AS_NOISY[0] < reading < _AS_NOISY[1] else reading,
            fading=float(self.unstable),
        )
        return replace(shared, coherent=coherent, spreads=spreads)

    def grow_younger(self, forgotten: float) -> None:
        """Make refits frequent again, since this share of the sensors have found their room changed."""
        self.age, self.fitted_at, self.recounted_at = (
            age * (1 - forgotten) ** 4 for age in (self.age, self.fitted_at, self.recounted_at)
        )

    def refit(self, memory: Memory, sensing: Sensing, best: Floats, work: float, thorough: bool) -> float:
        """`best` are every sensor's best known parameters under the leader. Returns the work done."""
        sensing, size = sensing.take(self.sensors), len(self.shared.offsets)
        seen, interfered = memory.of(self.sensors), self.shared.coherent
        panel = Panel(
            self._links,
            Likelihood(seen, self._links, sensing),
            Prior(self._links, size, sensing.expected_drain_w, sensing.drain_sd_w),
        )
        young = thorough or self.age <= YOUNG
        recount = thorough or self.age > min(
            _RECOUNT_GROWTH * self.recounted_at, self.recounted_at + _LONGEST_WAIT
        )
        cost = _ROUND_COST * len(self.sensors) * len(self.parameters) ** 2
        least = self.explanations[self.leader].evidence - _FAR_BEHIND
        starts = [start for start, old in enumerate(self.explanations) if recount or old.evidence > least]
        if not self._links.placed.any():  # then the first two starts are the same
            starts = [start for start in starts if start != ANY_PHASES]
        # Added powers can pass off losses as noisy readings, so the test takes the least noise that fits.
        reading = min(each.shared.spreads.reading for each in self.explanations)
        if waves_cancel(seen, sensing.least_drain_w, sensing.noise_j * reading**0.5):
            starts = [start for start in starts if start != ADDING] or [AS_FILED]
            self.adding_lead = min(self.adding_lead, -_FAR_BEHIND)
        rounds = int(np.clip(work / cost / (len(starts) + 1), 1, _MOST_ROUNDS if young else _LATER_ROUNDS))
        offered, refitted = best[self.sensors][:, self.parameters], []
        for start in starts:
            # Once the file is right, added powers are still weighed until the readings have ruled them out.
            is_open = start == ADDING and self.adding_lead >= -self.adding_margin
            if AS_FILED in refitted and not thorough and not is_open and self._file_is_right():
                continue
            old = self.explanations[start]
            alike = self.fitted_at > 0 and old.shared.coherent == self.shared.coherent
            guess = _EXACTLY if start == AS_FILED and self._file_is_right() else _GUESSES[start]
            self.explanations[start] = improve(old, guess, panel, rounds, offered if alike else None)
            refitted.append(start)
        self._choose(refitted)
        guesses = ANY_PHASES in refitted and (recount or young) and self.adding_lead < _FAR_BEHIND
        if guesses and self.shared.has_chargers:
            self._guess_phases(
                panel, likely_phases(seen, self._links, sensing, self.shared.offsets[0]), rounds
            )
            self._choose(refitted)
        if interfered and not (self.shared.coherent or thorough):
            # All-on follows. If it starves a few sensors, their news alone must soon bring another refit.
            self.age = self.recounted_at = min(self.age, YOUNG)
        self.fitted_at, self.recounted_at = self.age, self.age if recount else self.recounted_at
        return cost * rounds * (len(refitted) + guesses)

    def _file_is_right(self) -> bool:
        """Whether the room is so nearly as filed that no other start could do better."""
        shared = self.explanations[AS_FILED].shared
        spreads = shared.spreads
        loose = spreads.link_gain + spreads.fading + shared.phase_variance(self._links)
        return bool(loose < _EXACT and self._links.placed.all())

    def _guess_phases(self, panel: Panel, phases: Floats, rounds: int) -> None:
        shared = SharedSettings.first(self._links, True, _GUESSES[ANY_PHASES]._replace(fading=_FRESH_FADING))
        shared = replace(shared, threshold=self.shared.threshold)
        shared.offsets[0] = self.shared.offsets[0]
        shared.of_chargers(self._links.chargers)[:, 1] = phases
        start = Explanation(shared, panel.prior.mean(shared).astype(np.float32))
        fresh = improve(start, _GUESSES[ANY_PHASES], panel, rounds + _CATCHING_UP)
        if fresh.evidence > self.explanations[ANY_PHASES].evidence:
            self.explanations[ANY_PHASES] = fresh

    def _choose(self, starts: list[int]) -> None:
        """Pick the leader among the starts just refitted. The rest stay out until the next recount."""
        self.explanations = [
            each if start in starts else replace(each, evidence=-np.inf)
            for start, each in enumerate(self.explanations)
        ]
        evidence = np.array([each.evidence for each in self.explanations])
        if np.isfinite(lead := evidence[ADDING] - evidence[:ADDING].max()):
            self.adding_lead = float(lead)
        evidence[ADDING] -= self.adding_margin
        self.leader = int(evidence.argmax())
