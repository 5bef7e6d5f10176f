"""A first guess at each charger's phase, by spectral initialisation as in phase retrieval."""

import numpy as np

from chargectl.model.arrays import Complexes, Floats
from chargectl.model.learning.likelihood import Sensing
from chargectl.model.learning.links import Links
from chargectl.model.learning.memory import Remembered

_CLEAR_SD = 5.0  # a gain of fewer times a reading's noise counts as none
_UNSEEN = 0.5  # a sensor that gained nothing is taken to have had at most this share of its threshold
_GAIN_ERROR = 0.1  # the relative variance of the summed powers, which adds to that of the interference


def likely_phases(seen: Remembered, links: Links, sensing: Sensing, common_gain: float) -> Floats:
    """Pool what all sensors say of each pair's difference in phase, and take the leading eigenvector."""
    sensors, chargers = links.gains.shape
    drives = seen.sets if seen.phasors is None else seen.sets * seen.phasors
    gains = links.fitted(links.gains * links.placed) * np.exp(common_gain)
    waves = np.take_along_axis(drives, links.near[:, None, None], axis=3) * gains[:, None, None]
    seconds = np.maximum(seen.seconds.sum(axis=2), 1e-9)
    shares, powers = seen.seconds / seconds[..., None], np.abs(waves) ** 2
    added = (shares * powers.sum(axis=3)).sum(axis=2)
    crossed = (shares**2 * (powers.sum(axis=3) ** 2 - (powers**2).sum(axis=3))).sum(axis=2)

    harvested = seen.gain + sensing.least_drain_w[:, None] * seen.elapsed
    power = sensing.harvesters.input_w((harvested / seconds).T).T
    gained = harvested > _CLEAR_SD * sensing.noise_j[:, None]
    excess = np.where(gained, power - added, np.minimum(_UNSEEN * power - added, 0))
    excess *= seen.used & (~seen.filled | (excess > 0))
    weights = shares * (excess / (crossed + _GAIN_ERROR * added**2 + 1e-12))[..., None]

    waves = waves.reshape(sensors, -1, links.count)
    pairs = (waves.conj() * weights.reshape(sensors, -1, 1)).swapaxes(1, 2) @ waves
    pooled: Complexes = np.zeros((chargers, chargers), complex)
    np.add.at(pooled, (links.near[:, :, None], links.near[:, None]), pairs)
    np.fill_diagonal(pooled, 0)
    scale = 1 / np.sqrt(np.abs(pooled).sum(axis=1) + 1e-12)
    leading = np.linalg.eigh(scale[:, None] * pooled * scale)[1][:, -1]
    return np.asarray(np.angle(leading * leading.sum().conj()))
