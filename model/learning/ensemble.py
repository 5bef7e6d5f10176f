"""Several fits of each sensor's parameters, called members, by randomised maximum likelihood.

Each member is tied to its own draw from the prior, called its anchor. So the members agree where the
observations decide, and elsewhere they differ as the prior does.
"""

from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Complexes, Floats, Ints
from chargectl.model.learning.descent import descend, deviation, settled_share
from chargectl.model.learning.likelihood import Likelihood, misfit
from chargectl.model.learning.links import MICROWATT, Links, factors
from chargectl.model.learning.prior import ANY_PHASE_VARIANCE, UNPLACED_GAIN_VARIANCE, Prior, SharedSettings

MEMBERS = 12
_STEPS_IN_A_FIT = 3
_MODEL_CELLS = 1_000_000  # planners get fewer members if links times members would exceed this
_POOR_FACTOR, _POOR_MARGIN = 1.3, 5.0  # a misfit this far above the best member's is a wrong local minimum
_LOOSE = 0.03  # while the variance of the links' gains is below this, Occam's factor is not worth its cost
_SLOW = 0.15  # a poor member is stuck if its last step removed less than this share of its excess misfit


class FitQuality(NamedTuple):
    unsettled: Floats  # for each sensor; above 1, another fit would help
    residuals: Floats  # m x T: the best member's


class Ensemble:
    def __init__(self, links: Links, shared: SharedSettings, drain_w: Floats, drain_sd_w: Floats) -> None:
        self._links, self._placed = links, bool(links.placed.all())
        sensors, size = len(links.near), 2 * links.count + 1
        self._draws = _paired_draws(np.random.default_rng(0), size)
        self.members = np.zeros((sensors, MEMBERS, size), np.float32)
        self.best = np.zeros((sensors, size), np.float32)
        self.members[..., -1] = (drain_w[:, None] + drain_sd_w[:, None] * self._draws[:, -1]) / MICROWATT
        self.best[:, -1] = drain_w / MICROWATT
        self.restart(shared)

    @property
    def drains_w(self) -> Floats:
        """M x K."""
        return self.members[..., -1].astype(float) * MICROWATT

    def work_for_a_sensor(self, shared: SharedSettings) -> int:
        return (_STEPS_IN_A_FIT + self._is_loose(shared)) * MEMBERS * int(self.best.shape[1]) ** 2

    def restart(self, shared: SharedSettings) -> None:
        """Start every link again, from about its prior."""
        links, spreads = self._links, shared.spreads
        unplaced = ~links.fitted(links.placed)
        gain, phase = shared.of_chargers(links.chargers).T[:2, links.near]
        self.best[:, :-1] = np.c_[gain + shared.offsets[unplaced.astype(int)], phase * ~unplaced]
        variance = np.c_[
            spreads.link_gain + unplaced * UNPLACED_GAIN_VARIANCE,
            np.where(unplaced, ANY_PHASE_VARIANCE, shared.phase_variance(links)),
        ]
        self.members[..., :-1] = self.best[:, None, :-1] + np.sqrt(variance)[:, None] * self._draws[:, :-1]

    def fit(
        self,
        sensors: Ints,
        likelihood: Likelihood,
        prior: Prior,
        shared: SharedSettings,
        rng: np.random.Generator,
    ) -> FitQuality:
        rows, start = np.arange(len(sensors)), self.members[sensors]
        mean, covariance = prior.mean(shared)[:, None], prior.whole_covariance(shared)
        precision, count = np.linalg.inv(covariance), self._links.count
        likelihood.assume(shared, self.best[sensors])
        draws = self._draws
        if shared.coherent and self._is_loose(shared):
            # Planners try the sets that some member rates highly. With fixed draws, each such set would be
            # tried and corrected in turn, until every member agreed that no untried set is any good.
            draws = np.c_[_paired_draws(rng, 2 * count), draws[:, -1]]
        anchors = mean + prior.by_rank(start) + draws @ np.linalg.cholesky(covariance).swapaxes(1, 2)
        if self._is_loose(shared):
            # Strong waves that happen to cancel fit as well as weak ones, but need finely tuned phases.
            # A fit ignores how improbable that is, so the gradient of Occam's factor moves its anchor.
            settled = settled_share(likelihood, start, precision)
            anchors[..., :count] -= settled @ covariance[:, :count, :count]
        members, _, fell = descend(likelihood, start, anchors, precision, _STEPS_IN_A_FIT)
        residuals, away = likelihood.residuals(members), deviation(members, mean + prior.by_rank(members))
        misfits = misfit(residuals)
        best = (misfits + ((away @ precision) * away).sum(axis=2) / 2).argmin(axis=1)
        self.best[sensors] = members[rows, best]

        least = misfits.min(axis=1, keepdims=True)
        poor = misfits > _POOR_FACTOR * least + _POOR_MARGIN
        stuck = poor & (fell < _SLOW * (misfits - least))
        donors = (rng.random((*poor.shape, MEMBERS)) + poor[:, None]).argmin(axis=2)
        self.members[sensors] = np.where(stuck[..., None], members[rows[:, None], donors], members)
        return FitQuality(np.log1p(fell.mean(axis=1) + 6 * poor.mean(axis=1)), residuals[rows, best])

    def gains(self, shared: SharedSettings) -> Complexes:
        """N x K x M, for planners."""
        count = int(np.clip(_MODEL_CELLS // self._links.gains.size // 2 * 2, 2, MEMBERS))
        return self._gains(shared, self.members[:, :count])

    def likeliest_gains(self, shared: SharedSettings) -> Complexes:
        """N x M."""
        return self._gains(shared, self.best[:, None])[:, 0]

    def strengths(self) -> Floats:
        """The power that each sensor would get if the waves of all its fitted links met in phase."""
        return np.asarray(np.abs(self._links.fitted(self._links.gains) * factors(self.best)).sum(axis=1) ** 2)

    def _is_loose(self, shared: SharedSettings) -> bool:
        return shared.spreads.link_gain > _LOOSE or not self._placed

    def _gains(self, shared: SharedSettings, parameters: Floats) -> Complexes:
        """A link that is not fitted is as the shared settings expect."""
        links = self._links
        gains = np.repeat(shared.expected_gains(links).T[:, None], parameters.shape[1], axis=1)
        fitted = links.fitted(links.gains)[:, None] * factors(parameters)
        gains[links.near, :, np.arange(len(links.near))[:, None]] = fitted.swapaxes(1, 2)
        return gains


def _paired_draws(rng: np.random.Generator, size: int) -> Floats:
    """K x `size` normal draws, in opposite pairs and scaled, so that their mean is 0 and their variance 1."""
    half = rng.normal(size=(MEMBERS // 2, size))
    half /= np.sqrt((half**2).mean(axis=0))
    return np.stack([half, -half], axis=1).reshape(MEMBERS, size)
