"""Chargers whose relay closes but whose energy never arrives.

A charger is dead if no sensor gains when it is on alone, and more of its links are weak than shadows
could explain. Each link counts once, however often it is seen, since a shadow stays. The evidence is
a heuristic score in the manner of a log likelihood ratio, summed over the charger's links.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.links import Links
from chargectl.model.learning.prior import SharedSettings
from chargectl.model.learning.surprises import SoloTest

# Evidence is in nats. At the first level a charger is tried alone, and at the second it can be called dead.
_DOUBTED, _DEAD = 5.0, 8.5
_MOST_FROM_ONE_LINK = 4.0  # A single link may be weak because it is behind a cabinet.
_NEW_DOUBT = 3.0  # a charger that worked alone is tried again once the evidence has grown by this much
_SPREADS = (0.15, 0.7)  # a link's log amplitude is taken to stray by between 1.3 dB and an ordinary room's
_LOGISTIC = 1.7  # gives a tail like a normal one near the middle, but as heavy as Rayleigh fading's
# A link counts as measured once the ensemble agrees on it to within _MEASURED standard deviations of the
# prior. If it is then less than _PRESENT (9 dB) below the common gain, it takes _SIGN_OF_LIFE off the score.
_MEASURED, _PRESENT, _SIGN_OF_LIFE = 1.5, 1.0, 1.5
_LIFTS = 1.5  # a charger that is believed to give a sensor this many times its threshold is not suspected
# With few chargers, a fit can hide a dead one behind the others' phases. So on a small bench whose links
# differ this much from the file, each charger is tried alone once.
_FEW_CHARGERS, _UNLIKE_THE_FILE = 6, 0.3**2
_NOT_YET, _DUE, _DONE = range(3)
# A power is visible if its harvest is this many times a reading's noise, or if it is twice the threshold.
_VISIBLE_SD, _MOST_THRESHOLDS = 4.0, 2.0
_LEAST_WITNESS_SHARE = 0.25  # A sensor that should get less of a visible power can show only noise.


class DeadChargers:
    def __init__(self, links: Links, harvesters: Harvesters, noise_w: Floats) -> None:
        """`noise_w` is a reading's noise over one period."""
        self._links, visible_w = links, harvesters.input_w(_VISIBLE_SD * noise_w)
        self._threshold_w = np.minimum(visible_w, _MOST_THRESHOLDS * harvesters.threshold_w)
        self.weakness = np.zeros(links.chargers)  # nats against each charger
        self.cleared_at = np.zeros(links.chargers)  # its weakness when it last worked alone
        self.tried_alone = np.zeros(links.chargers, int)  # _NOT_YET, _DUE or _DONE
        self.silent = np.zeros(links.chargers, bool)  # its last time alone gave nothing
        self.dead: Bools = np.zeros(links.chargers, bool)

    @property
    def doubted(self) -> Bools:
        """Those that are worth a period alone."""
        weak = self.weakness > np.maximum(_DOUBTED, self.cleared_at + _NEW_DOUBT)
        return np.asarray(self.dead | (weak & ~self.silent) | (self.tried_alone == _DUE))

    @property
    def newly_dead(self) -> Bools:
        """Those that `weigh` is about to call dead."""
        return np.asarray(self.silent & (self.weakness > _DEAD) & ~self.dead)

    def note_alone(self, test: SoloTest, harvesters: Harvesters) -> None:
        """Take in a time when one charger was on alone. `harvesters` are as learned.

        The charger is marked `silent` only if some sensor would have shown the power that the file gives it.
        """
        charger, power_w = test.charger, self._links.powers(charger=test.charger)
        share = power_w[test.sensors] / np.maximum(self._threshold_w[test.sensors], 1e-12)
        if (test.arrived & (share > _LEAST_WITNESS_SHARE)).any():
            self.silent[charger] = self.dead[charger] = False
            self.cleared_at[charger], self.tried_alone[charger] = self.weakness[charger], _DONE
        elif (share > 1).any():
            self.silent[charger] |= (harvesters.output_w(power_w)[test.sensors] > test.less_than_w).any()
            self.tried_alone[charger] = _DONE

    def weigh(self, members: Floats, shared: SharedSettings, anything_arrived: bool) -> None:
        """Update the evidence, taking each link to be as strong as any member has it.

        Links are compared with the common gain, or with the file if no energy has arrived anywhere.
        """
        links, spreads = self._links, shared.spreads
        common, spread = 0.0, _SPREADS[0]
        if anything_arrived:
            common = shared.offsets[0]
            spread = np.clip(np.sqrt(spreads.link_gain + spreads.sensor_gain), *_SPREADS)
        sizes, placed = members[..., : links.count], links.fitted(links.placed)
        below = np.maximum(common - sizes.max(axis=1), 0) / spread
        nats = np.minimum(np.logaddexp(0, _LOGISTIC * below) - np.log(2), _MOST_FROM_ONE_LINK)
        measured = np.ptp(sizes, axis=1) < _MEASURED * np.sqrt(spreads.link_gain)
        nats[measured & (sizes.min(axis=1) > common - _PRESENT)] = -_SIGN_OF_LIFE
        self.weakness[:] = np.bincount(links.near.ravel(), (nats * placed).ravel(), links.chargers)
        power = np.abs(links.fitted(links.gains)) ** 2 * np.exp(2 * sizes.mean(axis=1))
        self.weakness[links.near[power > _LIFTS * self._threshold_w[:, None]]] = 0
        if links.chargers <= _FEW_CHARGERS and spreads.link_gain > _UNLIKE_THE_FILE:
            self.tried_alone = np.maximum(self.tried_alone, _DUE)
        self.cleared_at = np.minimum(self.cleared_at, self.weakness)
        self.dead = self.dead | self.newly_dead

    def witness(self, charger: int) -> tuple[int, float]:
        """The sensor that should get most from the charger, and that power."""
        expected_w = self._links.powers(charger=charger)
        return int(expected_w.argmax()), float(expected_w.max())
