"""Chargers whose relay closes but whose energy never arrives."""

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints

_GUILTY, _CLEARED = 14.0, 5.0  # in nats of evidence
_MOST_AN_OBSERVATION = 2.5
_HINT = 3.0
_PLAUSIBLE = 3.0
_MOSTLY = 0.7  # of an observation's time, for it to test a charger
_RANGE = (-5.0, 15.0)  # of one sensor's evidence, so that old news can be overturned


class Suspects:
    """For each link, the running log odds of "this charger is dead" against "it works"."""

    def __init__(self, powers: Floats) -> None:
        self._powers = powers  # M x N by the geometry, 0 where that is unknown
        self.odds = np.zeros(powers.shape)
        self.expected, self.observed = np.zeros((2, *powers.shape))  # watts, at the last test of each link
        self.dead: Bools = np.zeros(powers.shape[1], bool)

    @property
    def doubted(self) -> Bools:
        """Those that are worth a period alone, which settles the matter."""
        return np.asarray(self.dead | (self.odds.sum(axis=0) > _CLEARED))

    def weigh(
        self,
        sensors: Ints,
        shares: Floats,
        power: Floats,
        at_most: Bools,
        at_least: Bools,
        predicted: Floats,
        adding: bool,
    ) -> None:
        """Each sensor saw `power`, with each charger on for its share of the time.

        The two flags mark a figure that is only a bound. `predicted` is by the geometry and the phases,
        which may explain a weak figure. `adding` is for a room with no interference.
        """
        powers = self._powers[sensors] * shares
        own = powers * (shares > _MOSTLY)
        total = (powers * ~self.dead).sum(axis=1, keepdims=True) + own * self.dead
        rest, amplitude = np.maximum(total - own, 0), np.sqrt(power)[:, None]

        def fit(mean_power: Floats) -> Floats:
            # Whatever the phases, the others move the amplitude by about their own.
            variance = rest * (0.02 if adding else 0.5) + 0.04 * mean_power + 0.002 * own + 1e-18
            error = amplitude - np.sqrt(mean_power)
            agrees = (at_most[:, None] & (error > 0)) | (at_least[:, None] & (error < 0))
            return np.asarray(-0.5 * np.where(agrees, 0, error**2 / variance))

        dominant = own > rest * np.where(self.dead, 4, 1)
        telling = dominant | (adding & (own > 0.3 * rest))
        # Noise that looks like far more than the charger could give is no sign of life.
        odds = np.where(
            fit(total) > -_PLAUSIBLE, fit(rest) - fit(total), np.maximum(fit(rest) - fit(total), 0)
        )
        unexplained = np.where(self.dead, np.inf, np.maximum(fit(rest) - fit(predicted[:, None]), 0))
        odds = np.clip(np.minimum(odds, unexplained), -_MOST_AN_OBSERVATION, _MOST_AN_OBSERVATION) * telling
        # Where others give most of the power, their errors of gain could explain it all, however often seen.
        most = np.where(
            own > 2 * rest if adding else dominant, _RANGE[1], np.maximum(self.odds[sensors], _HINT)
        )
        self.odds[sensors] = np.clip(self.odds[sensors] + odds, _RANGE[0], most)
        self.expected[sensors] = np.where(odds > 0, total, self.expected[sensors])
        self.observed[sensors] = np.where(odds > 0, (power * ~at_most)[:, None], self.observed[sensors])
        # Energy that plainly arrived outweighs any amount of old suspicion.
        arrived = (dominant & (odds <= -_MOST_AN_OBSERVATION)).any(axis=0) & ~(
            odds >= _MOST_AN_OBSERVATION
        ).any(axis=0)
        self.odds[:, arrived] = np.minimum(self.odds[:, arrived], 0)
        self.dead = self.odds.sum(axis=0) > np.where(self.dead, _CLEARED, _GUILTY)

    def evidence(self, charger: int) -> tuple[int, float, float]:
        """The sensor that says most against a charger, the power it should get, and what it got."""
        sensor = int((self.odds[:, charger] * self._powers[:, charger]).argmax())
        return sensor, float(self.expected[sensor, charger]), float(self.observed[sensor, charger])
