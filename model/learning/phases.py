"""Each charger's unknown phase. All sensors share it, so a few periods are enough to find it."""

import numpy as np

from chargectl.model.arrays import Complexes, Floats
from chargectl.model.learning.regression import Hypothesis, Regression

_ROOM = np.array(Hypothesis(1.0, 0.04, 0.05))  # loose enough for a poor start to find its way
_STEPS = 4


def fit_phases(data: Regression, gains: Complexes, power: Floats, noise: Floats, last: Floats) -> Floats:
    """Gauss-Newton, from the last answer and from a spectral guess. The better end wins."""
    precision = np.linalg.inv(data.covariance(_ROOM, noise))

    def misfit(phases: Floats) -> tuple[float, Floats]:
        residual = power - data.coherent(gains * np.exp(1j * phases))
        weighted = (precision @ residual[..., None])[..., 0]
        each = (residual * weighted).sum(axis=1)
        return float(np.log1p(each / freedom).dot(freedom)), weighted / (1 + each / freedom)[:, None]

    def descend(phases: Floats) -> tuple[float, Floats]:
        cost, weighted = misfit(phases)
        for _ in range(_STEPS):
            slopes = data.phase_slopes(gains * np.exp(1j * phases))
            flat = slopes.reshape(-1, len(phases))
            curvature = flat.T @ (precision @ slopes).reshape(flat.shape) + np.eye(len(phases))
            step = np.linalg.solve(curvature, flat.T @ weighted.ravel())
            tried = [(*misfit(phases + size * step), phases + size * step) for size in (1.0, 3.0)]
            better = min(tried, key=lambda attempt: attempt[0])
            if better[0] > cost - 0.1:
                break
            cost, weighted, phases = better
        return cost, phases

    freedom = data.used.sum(axis=1) + 4.0
    guess = _spectral_guess(data, gains, power, noise)
    return min(descend(last), descend(guess), key=lambda end: end[0])[1]


def _spectral_guess(data: Regression, gains: Complexes, power: Floats, noise: Floats) -> Floats:
    """Pool every sensor's evidence on each pair's phase difference, and take the leading eigenvector."""
    unknown = data.covariance(np.array(Hypothesis(0.0, 0.5, 0.06)), noise)
    residual = power - data.additive(np.abs(gains) ** 2)
    pull = (np.linalg.solve(unknown, residual[..., None]) * data.features).sum(axis=1) / data.unit
    first, second = data.belief.first, data.belief.second
    terms = np.take_along_axis(gains, first, 1).conj() * np.take_along_axis(gains, second, 1)
    pooled = np.zeros((gains.shape[1],) * 2, complex)
    np.add.at(pooled, (first, second), pull * terms * (first != second))
    pooled += pooled.conj().T
    weight = 1 / np.sqrt(np.abs(pooled).sum(axis=1) + 1e-12)
    return np.asarray(np.angle(np.linalg.eigh(weight[:, None] * pooled * weight)[1][:, -1]))
