"""The likelihood of the remembered observations of a batch of sensors, given their parameters.

This is a censored Student's t likelihood: a store that filled or emptied gives only a bound.
Arrays are m sensors x K candidates x S segments x T observations, or those of these axes that apply.
"""

from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Bools, Complexes, Drives, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.links import MICROWATT, Links, factors
from chargectl.model.learning.memory import Remembered
from chargectl.model.learning.prior import NOISE_SPREADS, SharedSettings

OUTLIER_SD = 4.0
# The time that we have for a switching or a reading is out by about this much: usually, and on a busy host.
USUAL_JITTER_S, WORST_JITTER_S = 0.015, 0.12
_FREEDOM = 6  # so few degrees of freedom give heavy tails, in which an outlier pulls little
_GAIN_SD = (2.5, 6.0)  # Between these numbers of standard deviations, a gain goes from doubtful to sure.


def misfit(residuals: Floats) -> Floats:
    """The negative log likelihood, summed over the observations."""
    return np.asarray((_FREEDOM + 1) / 2 * np.log1p(residuals * residuals / _FREEDOM).sum(axis=-1))


def robust_weight(residuals: Floats) -> Floats:
    """The weights of iteratively reweighted least squares, which give it the same gradient as `misfit`."""
    return (_FREEDOM + 1) / (_FREEDOM + residuals * residuals)


class Sensing(NamedTuple):
    """What is known of the sensors themselves."""

    harvesters: Harvesters
    noise_j: Floats  # of one reading, before the shared factor
    least_drain_w: Floats
    expected_drain_w: Floats  # the core's estimate
    drain_sd_w: Floats

    def take(self, sensors: Ints) -> "Sensing":
        return Sensing(self.harvesters.take(sensors), *(array[sensors] for array in self[1:]))


class _Prediction(NamedTuple):
    gains: Complexes
    field: Complexes | None
    power: Floats
    shortfall: Floats  # how far the best segment is below the threshold, where something surely arrived
    scaled: Floats
    residuals: Floats
    binding: Bools


class Likelihood:
    def __init__(self, seen: Remembered, links: Links, sensing: Sensing) -> None:
        self._links, self._filed = links, sensing.harvesters.single_precision()
        self.has_curves = bool(sensing.harvesters.curves)
        self.used, self.slots = seen.used, seen.sets.shape[1]
        self.exact = seen.used & ~seen.filled & ~seen.emptied
        # Powers add over the sets, and waves over the drives, which have the phase steps in them.
        self._sets, self._far_sets = self._drives, self._far_drives = _near_and_far(
            seen.sets, links, np.float32
        )
        if seen.phasors is not None:
            self._drives, self._far_drives = _near_and_far(seen.sets * seen.phasors, links, np.complex64)
        self._gains = links.fitted(links.gains)[:, None]
        self._seconds = _single(seen.seconds.transpose(0, 2, 1) * seen.used[:, None])[:, None]
        self._charging_s = self._seconds.sum(axis=2)
        # An empty store shows only that its harvest is below its drain, and a fit could explain that by
        # raising both. Planners set the harvest against the core's estimate, so that is the drain here.
        gain = seen.gain + sensing.expected_drain_w[:, None] * seen.elapsed * seen.emptied
        self._drained = _single(seen.elapsed * ~seen.emptied * MICROWATT)[:, None]
        self._efficiency = _single(self._filed.efficiency)[:, None, None]
        self._noise_j = np.sqrt(2) * sensing.noise_j[:, None]
        self._harvested = np.maximum(seen.gain + sensing.least_drain_w[:, None] * seen.elapsed, 0)
        self._least, self._most = (
            _single(np.where(seen.used & ~other, limit, 0))[:, None]
            for other, limit in ((seen.emptied, -np.inf), (seen.filled, np.inf))
        )
        # Errors are compared on a scale that is logarithmic for large gains, as the parameters are.
        at_threshold = (self._filed.efficiency * self._filed.threshold_w)[:, None] * self._charging_s[:, 0]
        knee = at_threshold + np.maximum(-gain, 0) + 5 * self._noise_j
        self._knee, self._target = _single(knee)[:, None], _single(np.arcsinh(gain / knee))[:, None]
        self._stretch = np.hypot(knee, gain)

    def assume(self, shared: SharedSettings, typical: Floats) -> None:
        """Set the noise, and the links that are not fitted. `typical` is m x P, and need only be rough."""
        self._coherent, spreads = shared.coherent, shared.spreads
        self._harvesters = self._filed.needing(shared.threshold)
        self._threshold = _single(self._harvesters.threshold_w)[:, None, None]
        powers = np.abs(self._gains * factors(typical[:, None])) ** 2
        total, squares = self._summed(powers), self._summed(powers**2)
        self._far: Complexes | Floats | float = 0.0
        unfitted: Floats | float = 0.0
        if self._far_sets is not None:
            far = shared.expected_gains(self._links)[:, None]
            far_power = self._summed(np.abs(far) ** 2, self._far_sets)
            self._far = self._summed(far, self._far_drives) if shared.coherent else far_power
            doubt = min(spreads.link_gain + shared.coherent * shared.phase_variance(self._links), 1)
            unfitted = self._in_joules(doubt * far_power * (4 * total * shared.coherent + far_power))
        clarity = self._harvested / (self._noise_j * np.sqrt(spreads.reading)) * (self._charging_s[:, 0] > 0)
        self._sure = _single(np.interp(clarity, _GAIN_SD, (0, 1)) ** 2)[:, None]
        self.gained = clarity > np.mean(_GAIN_SD)
        crossed = np.maximum(total**2 - squares, 0)  # the variance of the power over all phases
        matters = (total + np.sqrt(crossed) > self._threshold[..., None]) | self.gained[:, None, None]
        self.noises = np.array(  # the variance that one unit of each of NOISE_SPREADS adds
            [
                np.broadcast_to(self._noise_j**2, self.used.shape),
                self._harvested**2,
                self._in_joules(crossed * matters),
                self._squared_rates(total),
            ]
        )
        self.variance = np.tensordot(spreads[NOISE_SPREADS], self.noises, 1) + unfitted
        self._weight = _single(self._stretch / np.sqrt(self.variance))[:, None]

    def residuals(self, parameters: Floats) -> Floats:
        """m x K x T, in standard deviations. A bound that is kept counts as 0."""
        return self._predict(parameters).residuals

    def linearise(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The residuals, and their derivatives as m x K x P x T."""
        at, count = self._predict(parameters), self._links.count
        outer, rate = self._outer_slopes(at)
        rate *= 2
        slopes = np.empty((*parameters.shape, self.slots), np.float32)
        slopes[:, :, -1] = -outer * self._drained
        if at.field is None:
            slopes[:, :, :count] = self._by_link(rate, self._sets) * (np.abs(at.gains) ** 2)[..., None]
            slopes[:, :, count:-1] = 0
        else:
            both = self._by_link(rate * at.field, self._drives.conj())
            both *= at.gains.conj()[..., None]
            slopes[:, :, :count], slopes[:, :, count:-1] = both.real, both.imag
        return at.residuals, slopes

    def threshold_slopes(self, parameters: Floats) -> Floats:
        """m x K x T: the residuals' derivatives by the logarithm of the threshold."""
        return np.asarray(-self._threshold * self._outer_slopes(self._predict(parameters))[1].sum(axis=2))

    def _outer_slopes(self, at: _Prediction) -> tuple[Floats, Floats]:
        """The residuals' derivatives by the net gain, and by each segment's power."""
        outer = self._weight * at.binding / (self._knee * np.sqrt(1 + at.scaled**2))
        rate = self._seconds * self._harvesters.slope(at.power.T).T
        if at.shortfall.any():
            best = at.power >= at.power.max(axis=2, keepdims=True)
            rate += best * ((at.shortfall < 0) * self._sure * self._efficiency * self._charging_s)[:, :, None]
        rate *= outer[:, :, None]
        return outer, rate

    def _predict(self, parameters: Floats) -> _Prediction:
        gains = self._gains * factors(parameters)
        field: Complexes | None = None
        if self._coherent:
            field = self._summed(gains, self._drives) + self._far
            power = field.real**2 + field.imag**2
        else:
            power = (self._summed(np.abs(gains) ** 2) + self._far).real
        net = (self._harvesters.output_w(power.T).T * self._seconds).sum(axis=2)
        # Below the threshold the harvest is flat, and gives a fit no gradient. So where a sensor surely
        # gained, the harvest is continued downwards as a negative one.
        shortfall = np.minimum(power.max(axis=2) - self._threshold, 0) * self._sure
        net += shortfall * self._efficiency * self._charging_s - parameters[..., -1:] * self._drained
        scaled = net / self._knee
        errors = (np.arcsinh(scaled) - self._target) * self._weight
        residuals = np.minimum(np.maximum(errors, self._least), self._most)
        return _Prediction(
            gains, field, power, shortfall, scaled, residuals, (residuals == errors) & self.used[:, None]
        )

    def _summed(self, of_links: np.ndarray, sets: Drives | None = None) -> np.ndarray:
        """From m x K x L to the sum over the chargers that were on, as m x K x S x T."""
        sums = of_links @ (self._sets if sets is None else sets)
        return np.asarray(sums.reshape(*of_links.shape[:2], -1, self.slots))

    def _by_link(self, of_segments: np.ndarray, drives: Drives) -> np.ndarray:
        """From m x K x S x T to the sum over the segments in which each charger was on, as m x K x L x T."""
        sets = drives.reshape(len(drives), 1, self._links.count, -1, self.slots)
        total = of_segments[:, :, None, 0] * sets[:, :, :, 0]
        for segment in range(1, sets.shape[3]):
            total += of_segments[:, :, None, segment] * sets[:, :, :, segment]
        return np.asarray(total)

    def _squared_rates(self, power: Floats) -> Floats:
        """The square of the highest rate of harvest in each span, which turns errors of time into joules.

        Every set of the span counts, however briefly it was on and however little was seen of it. A reading
        that was taken just before a pulse, and arrived just after its start, shows nothing of that pulse.
        """
        expected = self._efficiency[..., None] * np.maximum(power - self._threshold[..., None], 0)
        seen = self._harvested / np.maximum(self._seconds.max(axis=2)[:, 0], 5 * USUAL_JITTER_S)
        return np.asarray(np.maximum((expected * (self._seconds > 0)).max(axis=2)[:, 0], seen) ** 2)

    def _in_joules(self, variance_of_power: Floats) -> Floats:
        return np.asarray(
            (variance_of_power * (self._seconds * self._efficiency[..., None]) ** 2).sum(axis=2)[:, 0]
        )


def _near_and_far(sets: Drives, links: Links, dtype: type) -> tuple[Drives, Drives | None]:
    """From m x T x S x N to m x L x ST for the fitted links, and m x N x ST for any others."""
    by_charger = sets.transpose(0, 3, 2, 1).reshape(len(sets), sets.shape[3], -1)
    near = np.arange(len(sets))[:, None], links.near
    far: Drives | None = None
    if links.count < links.chargers:
        far = by_charger.astype(dtype)
        far[near] = 0
    return by_charger[near].astype(dtype), far


def _single(array: Floats) -> Floats:
    return np.ascontiguousarray(array, np.float32)
