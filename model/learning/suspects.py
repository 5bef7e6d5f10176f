"""Chargers whose relay closes but whose energy never arrives."""

import numpy as np

from model.arrays import Bools, Floats, Ints

_GUILTY, _CLEARED = 14.0, 5.0  # in nats of evidence
_MOST_AN_OBSERVATION = 2.5
_RANGE = (-5.0, 15.0)  # of one sensor's evidence, so that old news can be overturned


class Suspects:
    """For each link, the running log odds of "this charger is dead" against "it works"."""

    STATE = ("odds", "expected", "observed", "dead")

    def __init__(self, powers: Floats) -> None:
        self._powers = powers  # M x N by the geometry, 0 where that is unknown
        self.odds = np.zeros(powers.shape)
        self.expected, self.observed = np.zeros((2, *powers.shape))  # watts, at the last test of each link
        self.dead: Bools = np.zeros(powers.shape[1], bool)

    def weigh(self, sensors: Ints, sets: Bools, power: Floats, at_most: Bools, at_least: Bools) -> None:
        """Each sensor saw `power` under its set; the two flags mark a figure that is only a bound."""
        own = self._powers[sensors] * sets
        total = (own * ~self.dead).sum(axis=1, keepdims=True) + own * self.dead
        rest = np.maximum(total - own, 0)
        amplitude = np.sqrt(power)[:, None]

        def fit(mean_power: Floats) -> Floats:
            # Whatever the phases, the others move the amplitude by about their own.
            variance = rest / 2 + 0.04 * mean_power + 0.002 * own + 1e-18
            error = amplitude - np.sqrt(mean_power)
            agrees = (at_most[:, None] & (error > 0)) | (at_least[:, None] & (error < 0))
            return np.asarray(-0.5 * np.where(agrees, 0, error**2 / variance))

        telling = own > rest
        odds = np.clip(fit(rest) - fit(total), -_MOST_AN_OBSERVATION, _MOST_AN_OBSERVATION) * telling
        self.odds[sensors] = np.clip(self.odds[sensors] + odds, *_RANGE)
        self.expected[sensors] = np.where(odds > 0, total, self.expected[sensors])
        self.observed[sensors] = np.where(odds > 0, (power * ~at_most)[:, None], self.observed[sensors])
        # Energy that plainly arrived outweighs any amount of old suspicion.
        arrived = (odds <= -_MOST_AN_OBSERVATION).any(axis=0) & ~(odds >= _MOST_AN_OBSERVATION).any(axis=0)
        self.odds[:, arrived] = np.minimum(self.odds[:, arrived], 0)
        self.dead = self.odds.sum(axis=0) > np.where(self.dead, _CLEARED, _GUILTY)

    def evidence(self, charger: int) -> tuple[int, float, float]:
        """The sensor that says most against a charger, the power it should get, and what it got."""
        sensor = int((self.odds[:, charger] * self._powers[:, charger]).argmax())
        return sensor, float(self.expected[sensor, charger]), float(self.observed[sensor, charger])
