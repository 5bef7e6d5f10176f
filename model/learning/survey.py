"""Errors of a few centimetres in the measured positions.

They turn every link's phase, but are only two or three numbers for each charger and each sensor,
so finding them is much quicker than learning the links one by one.
"""

from typing import NamedTuple

import numpy as np

from chargectl.model.arrays import Complexes, Floats
from chargectl.model.learning.regression import Hypothesis, Regression, misfit

_ERROR_M = 0.035
_PHASE_ERROR_RAD = 0.15
_SAMPLES = 96  # of a sensor's error; its likelihood has several peaks, so it is sampled and not descended
_REMAINDERS = np.array([Hypothesis(0.9, 0.07, 0.02), Hypothesis(0.99, 0.01, 0.01)])  # once the errors are out
_PASSES = 2


class Survey(NamedTuple):
    evidence: Floats  # for each sensor, with its own error integrated out
    cost: float  # in nats, of the chargers' fitted errors
    errors: Floats  # N x (1 + D): each charger's phase and offset
    turns: Floats  # m x N: radians to add to each link
    rooms: Floats  # m x 4: a hypothesis for each sensor that covers the doubt left


def fit_survey(
    data: Regression, gains: Complexes, bearings: Floats, power: Floats, noise: Floats, errors: Floats
) -> Survey:
    """`bearings` is m x N x D: the radians that a link gains for each metre that its charger moves."""
    count, chargers, dimensions = bearings.shape
    design = np.concatenate([np.ones((count, chargers, 1)), bearings], axis=2)
    precision = np.tile(np.r_[_PHASE_ERROR_RAD, [_ERROR_M] * dimensions] ** -2.0, chargers)
    half = np.random.default_rng(0).normal(0, _ERROR_M, (_SAMPLES // 2, dimensions))
    offsets = -(bearings @ np.vstack([half, -half]).T).astype(np.float32)  # m x N x samples, in radians
    rotations = np.cos(offsets) + 1j * np.sin(offsets)
    additive = data.additive(np.abs(gains) ** 2)
    covariances = [data.covariance(room, noise) for room in _REMAINDERS]
    whiteners = [np.linalg.inv(np.linalg.cholesky(covariance)) for covariance in covariances]

    def weigh(errors: Floats) -> tuple[int, Floats, Floats]:
        """The likelier remainder, each sensor's evidence, and the weight of each of its samples."""
        turned = gains * np.exp(1j * (design * errors).sum(axis=2))
        interference = (
            data.coherent_samples(turned[..., None].astype(np.complex64) * rotations) - additive[..., None]
        )
        logs = np.array(
            [
                np.log(np.einsum("mtt->mt", whiten)).sum(axis=1, keepdims=True)
                - misfit(whiten @ ((power - additive)[..., None] - room[0] * interference), axis=1)
                for room, whiten in zip(_REMAINDERS, whiteners, strict=True)
            ]
        )
        weights = np.exp(logs - logs.max(axis=2, keepdims=True))
        evidence = logs.max(axis=2) + np.log(weights.mean(axis=2))
        level = int(evidence.sum(axis=1).argmax())
        return level, evidence[level], weights[level] / weights[level].sum(axis=1, keepdims=True)

    for _ in range(_PASSES):
        level, _, weights = weigh(errors)
        own = (offsets @ weights[..., None])[..., 0]
        turned = gains * np.exp(1j * ((design * errors).sum(axis=2) + own))
        coherence, whiten = _REMAINDERS[level, 0], whiteners[level]
        slopes = whiten @ (coherence * data.phase_slopes(turned))
        residual = whiten @ (power - additive - coherence * (data.coherent(turned) - additive))[..., None]
        # A Gauss-Newton step for the chargers, in which every sensor's own error is free to follow.
        by_charger = (slopes[..., None] * design[:, None]).reshape(count, data.slots, -1)
        by_sensor = -slopes @ bearings
        residual += slopes @ own[..., None]
        inner = by_sensor.transpose(0, 2, 1) @ by_sensor + np.eye(dimensions) / _ERROR_M**2
        absorbed = by_sensor @ np.linalg.solve(inner, by_sensor.transpose(0, 2, 1) @ by_charger)
        weighted = (by_charger - absorbed).reshape(-1, len(precision))
        curvature = weighted.T @ by_charger.reshape(weighted.shape) + np.diag(precision)
        step = np.linalg.solve(curvature, weighted.T @ residual.ravel() - precision * errors.ravel())
        errors = errors + step.reshape(errors.shape)

    level, evidence, weights = weigh(errors)
    cost = precision @ errors.ravel() ** 2 + np.linalg.slogdet(curvature)[1] - np.log(precision).sum()
    # Only phases relative to the strongest charger matter, so measure the doubt in those.
    sizes = np.abs(gains) ** 2
    strongest = sizes.argmax(axis=1)
    relative = rotations * rotations[np.arange(count), strongest].conj()[:, None]
    mean = (relative @ weights[..., None])[..., 0]
    sizes[np.arange(count), strongest] = 0
    certainty = (np.abs(mean) * sizes).sum(axis=1) / np.maximum(sizes.sum(axis=1), 1e-30)
    rooms = np.tile(_REMAINDERS[level], (count, 1))
    rooms[:, 0] *= certainty
    rooms[:, 1] += 0.4 * (1 - certainty**2)
    return Survey(evidence, float(cost) / 2, errors, (design * errors).sum(axis=2) + np.angle(mean), rooms)
