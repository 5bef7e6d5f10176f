"""Levenberg-Marquardt steps for many candidates of many sensors at once."""

import numpy as np

from chargectl.model.arrays import Floats
from chargectl.model.learning.likelihood import Likelihood, misfit, robust_weight

_LONGEST_STEP = 1.2  # the linear model holds no further than this in a log amplitude or a phase
_SHORT_STEP = 0.35  # this share of each step is tried beside the whole of it
_FIRST_DAMPING = 1.0


def deviation(parameters: Floats, anchors: Floats) -> Floats:
    """Their difference, with each phase taken the short way round."""
    difference = parameters - anchors
    phases = difference[..., parameters.shape[-1] // 2 : -1]
    phases -= np.float32(2 * np.pi) * np.rint(phases / np.float32(2 * np.pi))
    return difference


def descend(
    likelihood: Likelihood, parameters: Floats, anchors: Floats, precision: Floats, steps: int
) -> tuple[Floats, Floats, Floats]:
    """Fit m x K x P parameters, each tied to its anchor with the sensor's m x P x P precision.

    Returns them, their costs, and how much those fell in the last step.
    """
    anchors, precision = anchors.astype(np.float32), precision.astype(np.float32)
    damping = np.full(parameters.shape[:2], _FIRST_DAMPING, np.float32)

    def cost_of(tried: Floats) -> Floats:
        away = deviation(tried, anchors)
        return np.asarray(misfit(likelihood.residuals(tried)) + ((away @ precision) * away).sum(axis=2) / 2)

    cost = before = cost_of(parameters)
    for _ in range(steps):
        residuals, slopes = likelihood.linearise(parameters)
        weighted = slopes * robust_weight(residuals)[:, :, None]
        gradient = (weighted @ residuals[..., None])[..., 0] + deviation(parameters, anchors) @ precision
        curvature = weighted @ slopes.swapaxes(2, 3)
        curvature += precision[:, None]
        diagonal = np.einsum("mkpp->mkp", curvature)
        diagonal *= 1 + 1e-5  # this exceeds single precision's rounding, so no matrix is singular
        diagonal[..., :-1] += damping[..., None]
        step = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
        step /= np.maximum(np.abs(step[..., :-1]).max(axis=2, keepdims=True) / _LONGEST_STEP, 1)
        whole, short = cost_of(parameters + step), cost_of(parameters + _SHORT_STEP * step)
        before, cost = cost, np.fmin(cost, np.fmin(whole, short))
        length = np.where(whole == cost, 1, np.float32(_SHORT_STEP) * (short == cost))
        parameters = np.where(length[..., None] > 0, parameters + length[..., None] * step, parameters)
        damping *= np.where(length == 1, 0.4, np.where(length > 0, 4, 30))
    return parameters, cost, before - cost


def settled_share(likelihood: Likelihood, parameters: Floats, precision: Floats) -> Floats:
    """m x K x L, from 0 to 2: how much of each link's amplitude and phase the observations decide."""
    residuals, slopes = likelihood.linearise(parameters)
    information = (slopes * robust_weight(residuals)[:, :, None]) @ slopes.swapaxes(2, 3)
    shares = (np.linalg.inv(information + precision[:, None]) * information).sum(axis=3)[..., :-1]
    return np.asarray(shares.reshape(*shares.shape[:2], 2, -1).sum(axis=2))
