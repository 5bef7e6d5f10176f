"""Fits the settings that all sensors share, by type-II maximum likelihood.

Each sensor's own parameters are integrated out by Laplace's approximation. The offsets, which are the
chargers' errors of gain, phase and position, then take Gauss-Newton steps. The spreads, which are the
variances of the prior and of the noise, follow MacKay's fixed-point rule.
"""

from dataclasses import dataclass, replace

import numpy as np

from chargectl.model.arrays import Floats
from chargectl.model.learning.descent import descend, deviation
from chargectl.model.learning.likelihood import (
    OUTLIER_SD,
    USUAL_JITTER_S,
    WORST_JITTER_S,
    Likelihood,
    misfit,
    robust_weight,
)
from chargectl.model.learning.links import Links
from chargectl.model.learning.prior import (
    NOISE_SPREADS,
    SENSOR_SPREADS,
    Prior,
    SharedSettings,
    Spreads,
    offset_kinds,
    offset_variances,
)

# Each spread is estimated as if it had also been seen at its first guess, with this weight.
_WEIGHT_OF_GUESS = np.array(Spreads(0.3, 0.3, 1, 0.3, 1, 1, 3, 1, 0.3, 1))
# The lower bounds on the spreads keep the matrices regular, and the upper ones are what is plausible.
_LEAST = np.array(Spreads(1e-5, 1e-5, 1e-5, 1e-8, 1e-5, 1e-5, 1e-3, 1e-5, 1e-6, USUAL_JITTER_S**2))
_MOST = Spreads(1.0, 3.3, 0.5, 0.06**2, 0.3**2, 3.3, 1e3, 0.3**2, 1.5, WORST_JITTER_S**2)
_LONGEST_STEP = 1.0  # no offset moves further in one round
# A harvester's curve is measured under the best conditions, and on a bench it may need several dB more. This
# is the variance of the logarithm of that factor, which is never below 1. A plain threshold is trusted.
_THRESHOLD_VARIANCE, _MOST_THRESHOLD = 0.8**2, 16.0
# The first round takes more steps, since observations that a sensor's fit has not taken in would look noisy.
_FIRST_STEPS = 3
# Each outlier costs so many nats on top of its misfit. True ones cost every hypothesis the same, but added
# powers could otherwise pass off cancelling waves as outliers.
_OUTLIER_COST = 5.0
_MOSTLY_NOISE = 0.7  # Only observations with this share of reading noise are used to estimate that noise.
_SETTLED = 0.3  # a round that changes the evidence by fewer nats is the last
# A wide phase has several modes, of which Laplace's approximation sees one. Adding this to each phase's
# precision keeps the evidence from charging for more than a turn.
_PHASE_WRAP = 0.8


@dataclass(frozen=True)
class SensorSample:
    """The sensors from which the shared settings are estimated."""

    links: Links
    likelihood: Likelihood
    prior: Prior


@dataclass(frozen=True)
class HypothesisFit:
    """One hypothesis's shared settings. Its `modes` are each sampled sensor's likeliest parameters."""

    shared: SharedSettings
    modes: Floats
    evidence: float = 0.0  # the log probability of the sample's observations, but for a constant


def improve(
    old: HypothesisFit, guess: Spreads, sample: SensorSample, rounds: int, offered: Floats | None = None
) -> HypothesisFit:
    """Fit the sensors and the settings in turn. `offered` parameters replace the modes that they beat."""
    shared, evidence = old.shared, -np.inf
    modes = old.modes[:, None] if offered is None else np.stack([old.modes, offered], axis=1)
    for number in range(rounds):
        sample.likelihood.assume(shared, modes[:, 0])
        mean, precision = sample.prior.mean(shared), np.linalg.inv(sample.prior.covariance(shared))
        modes, costs, _ = descend(
            sample.likelihood, modes, mean[:, None], precision, 1 if number else _FIRST_STEPS
        )
        modes = modes[np.arange(len(modes)), costs.argmin(axis=1)][:, None]
        step = _Step(sample, shared, modes, deviation(modes[:, 0], mean), precision)
        before, evidence = evidence, step.evidence()
        shared = replace(
            shared,
            spreads=step.spreads(guess),
            offsets=step.offsets,
            doubt=step.doubt,
            threshold=step.threshold,
        )
        modes = modes + step.following[:, None].astype(np.float32)
        if abs(evidence - before) < _SETTLED:
            break
    return HypothesisFit(shared, modes[:, 0], evidence)


class _Step:
    """A Gauss-Newton step for the offsets, in which every sensor's own parameters are free to follow."""

    def __init__(
        self, sample: SensorSample, shared: SharedSettings, modes: Floats, away: Floats, precision: Floats
    ) -> None:
        """`away` is the modes less their prior mean, and `precision` is that prior's."""
        self._sample, self._shared, self._away, self._precision = sample, shared, away, precision
        prior, size = sample.prior, len(shared.offsets)
        self._residuals, self._slopes = (a[:, 0].astype(float) for a in sample.likelihood.linearise(modes))
        self._weighted = self._slopes * robust_weight(self._residuals)[:, None]
        self._curvature = precision + self._weighted @ self._slopes.swapaxes(1, 2)
        self._covariance = np.linalg.inv(self._curvature)
        alone = -_times(self._covariance, _times(self._weighted, self._residuals) + _times(precision, away))
        follows = self._covariance @ precision  # how far a mode moves with its prior mean
        self._information = precision - precision @ follows  # what the observations say of that mean
        self._informed = self._information @ prior.effects

        self._variances = offset_variances(sample.links, shared.spreads, size)
        back, cells = prior.effects.swapaxes(1, 2), prior.columns[:, :, None] * size + prior.columns[:, None]
        pooled = np.bincount(cells.ravel(), (back @ self._informed).ravel(), size**2).reshape(size, size)
        self._pooled: Floats = np.diag(1 / self._variances) + pooled
        pull = np.bincount(prior.columns.ravel(), _times(back, _times(precision, away + alone)).ravel(), size)
        self.doubt = np.linalg.inv(self._pooled)
        step = self.doubt @ (pull - shared.offsets / self._variances)
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        self.offsets, self._moved = shared.offsets + step, prior.effect_of(step)
        self.following = _times(follows, self._moved)
        self._own_step = alone + self.following
        self.threshold, self._threshold_narrowing = shared.threshold, 0.0
        if sample.likelihood.has_curves:
            self._step_threshold(sample.likelihood.threshold_slopes(modes)[:, 0].astype(float))

    def _step_threshold(self, slopes: Floats) -> None:
        """The same kind of step for the logarithm of the threshold, on what the offsets' step leaves."""
        old, weighted = np.log(self._shared.threshold), slopes * robust_weight(self._residuals)
        left = self._residuals + (self._own_step[:, None] @ self._slopes)[:, 0]
        coupling = _times(self._weighted, slopes)
        follows = -_times(self._covariance, coupling)
        information = (weighted * slopes).sum() + (coupling * follows).sum()
        self._threshold_narrowing = np.log1p(information * _THRESHOLD_VARIANCE)
        step = -((weighted * left).sum() + old / _THRESHOLD_VARIANCE) / (
            information + 1 / _THRESHOLD_VARIANCE
        )
        step = np.clip(step, max(-_LONGEST_STEP, -old), min(_LONGEST_STEP, np.log(_MOST_THRESHOLD) - old))
        self.threshold = float(np.exp(old + step))
        self.following = self.following + follows * step

    def evidence(self) -> float:
        """The log evidence for the settings as they were before the step."""
        likelihood, shared, count = self._sample.likelihood, self._shared, self._sample.links.count
        squares = (self._away * _times(self._precision, self._away)).sum()
        squares += (shared.offsets**2 / self._variances).sum()
        squares += np.log(shared.threshold) ** 2 / _THRESHOLD_VARIANCE
        wraps = np.diag(np.repeat([0, _PHASE_WRAP, 0], [count, count, 1]))
        narrowing = _log_volume(self._curvature + wraps) - _log_volume(self._precision + wraps)
        narrowing += _log_volume(self._pooled) + np.log(self._variances).sum() + self._threshold_narrowing
        # However wide the noise, seeing no gain keeps about an even chance, so its penalty is capped there.
        widths = np.log(likelihood.variance / likelihood.noises[0])
        widths = np.where(likelihood.gained, widths, np.minimum(widths, np.log(4 * shared.spreads.reading)))
        misfits = misfit(self._residuals).sum() + _OUTLIER_COST * (np.abs(self._residuals) > OUTLIER_SD).sum()
        return float(-misfits - (squares + narrowing + widths[likelihood.exact].sum()) / 2)

    def spreads(self, guess: Spreads) -> Spreads:
        """MacKay's rule: a variance is the sum of squares that it explains, over the degrees of freedom."""
        old, sums = np.array(self._shared.spreads), np.zeros((2, len(guess)))
        sums[:, SENSOR_SPREADS], sums[:, NOISE_SPREADS] = self._of_sensors(), self._of_noise()
        kinds = offset_kinds(self._sample.links, len(self.offsets))
        settled = 1 - self.doubt.diagonal() / self._variances
        of_offsets = np.array([(self.offsets / self._variances) ** 2, settled / self._variances])
        np.add.at(sums.T, kinds[kinds >= 0], of_offsets.T[kinds >= 0])
        new = (old**2 * sums[0] + _WEIGHT_OF_GUESS * guess) / (old * sums[1] + _WEIGHT_OF_GUESS)
        spreads = Spreads(*np.clip(new, _LEAST, _MOST).tolist())
        return spreads if self._shared.coherent else spreads._replace(fading=0.0)

    def _of_sensors(self) -> Floats:
        prior = self._sample.prior
        pull = _times(self._precision, self._away + self._own_step - self._moved)
        taken = self._informed @ prior.bearing_on_each(self.doubt) @ self._informed.swapaxes(1, 2)
        both = np.array([pull[:, :, None] * pull[:, None], self._information - taken])
        return np.asarray(both.reshape(2, -1) @ prior.shapes.reshape(len(prior.shapes), -1).T)

    def _of_noise(self) -> Floats:
        likelihood = self._sample.likelihood
        left = self._residuals + (self._own_step[:, None] @ self._slopes)[:, 0]
        leverage = ((self._covariance @ self._slopes) * self._weighted).sum(axis=1)
        parts = likelihood.noises / likelihood.variance
        # Bursts of spending say nothing of the readings, and nor do spans with other noise in them.
        mostly = parts[0] * self._shared.spreads.reading > _MOSTLY_NOISE
        parts[0] *= likelihood.exact & mostly & (np.abs(left) < OUTLIER_SD)
        parts[1:] *= self._slopes[:, :-1].any(axis=1)
        return np.array(
            [(parts * each).sum(axis=(1, 2)) for each in (robust_weight(left) * left**2, 1 - leverage)]
        )


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _log_volume(matrices: Floats) -> float:
    """The sum of their log determinants."""
    return float(np.linalg.slogdet(matrices)[1].sum())
