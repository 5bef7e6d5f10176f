"""Chargers whose relay closes but whose energy never arrives.

A charger is dead if it lifts no sensor when it is on alone, and more of its links are weak than shadows
could explain. Each link counts once, however often it is seen, since a shadow stays.
"""

import numpy as np

from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.harvest import Harvesters
from chargectl.model.learning.links import Links
from chargectl.model.learning.prior import Shared

_DOUBTED, _GUILTY = 5.0, 8.5  # nats
_MOST_A_LINK = 4.0  # any one link may be behind a cabinet
_NEW_DOUBT = 3.0  # more than when it was last seen to work
_SPREADS = (0.15, 0.7)  # of a link's log amplitude: at least 1.3 dB, and at most an ordinary room's
_LOGISTIC = 1.7  # a logistic tail like a normal one near the middle, but as heavy as Rayleigh fading's
_MEASURED = 1.5  # spreads: a link whose members all lie within this range has been measured
_PRESENT, _SIGN_OF_LIFE = 1.0, 1.5  # if it is then less than 9 dB weak, it counts this much for the charger
_LIFTS = 1.5  # thresholds: a charger that is believed to give a sensor this much is not suspected
# Few chargers' phases can mimic a dead one, so on a small bench that is unlike its file, each is tried alone.
_FEW_CHARGERS, _UNLIKE_THE_FILE = 6, 0.3**2
_NOT_YET, _DUE, _DONE = range(3)
_VISIBLE_SD, _MOST_THRESHOLDS = 4.0, 2.0
_WITNESS = 0.25  # thresholds: a sensor that should get less can only show noise


class DeadChargers:
    def __init__(self, links: Links, harvesters: Harvesters, noise_w: Floats) -> None:
        """`noise_w` is a reading's noise over one period."""
        self._links, visible_w = links, harvesters.input_w(_VISIBLE_SD * noise_w)
        # Just above its threshold a harvester gives too little to see. A long span sees more than one period.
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
    def guilty(self) -> Bools:
        """Those that `weigh` is about to call dead."""
        return np.asarray(self.silent & (self.weakness > _GUILTY) & ~self.dead)

    def note_alone(self, charger: int, sensors: Ints, arrived: Bools, bounded: Bools) -> None:
        """These sensors saw the charger on alone. For the `bounded`, a full store hid what arrived."""
        share = self._links.powers(charger=charger)[sensors] / np.maximum(self._threshold_w[sensors], 1e-12)
        if (arrived & (share > _WITNESS)).any():
            self.silent[charger] = self.dead[charger] = False
            self.cleared_at[charger], self.tried_alone[charger] = self.weakness[charger], _DONE
        elif (~bounded & (share > 1)).any():
            self.silent[charger], self.tried_alone[charger] = True, _DONE

    def weigh(self, members: Floats, shared: Shared, anything_arrived: bool) -> None:
        """By the strongest that each link could still be. With no energy at all, the file is the measure."""
        links, spreads = self._links, shared.spreads
        common, spread = 0.0, _SPREADS[0]
        if anything_arrived:
            common = shared.offsets[0]
            spread = np.clip(np.sqrt(spreads.link_gain + spreads.sensor_gain), *_SPREADS)
        sizes, placed = members[..., : links.count], links.fitted(links.placed)
        below = np.maximum(common - sizes.max(axis=1), 0) / spread
        nats = np.minimum(np.logaddexp(0, _LOGISTIC * below) - np.log(2), _MOST_A_LINK)
        measured = np.ptp(sizes, axis=1) < _MEASURED * np.sqrt(spreads.link_gain)
        nats[measured & (sizes.min(axis=1) > common - _PRESENT)] = -_SIGN_OF_LIFE
        self.weakness[:] = np.bincount(links.near.ravel(), (nats * placed).ravel(), links.chargers)
        power = np.abs(links.fitted(links.gains)) ** 2 * np.exp(2 * sizes.mean(axis=1))
        self.weakness[links.near[power > _LIFTS * self._threshold_w[:, None]]] = 0
        if links.chargers <= _FEW_CHARGERS and spreads.link_gain > _UNLIKE_THE_FILE:
            self.tried_alone = np.maximum(self.tried_alone, _DUE)
        self.cleared_at = np.minimum(self.cleared_at, self.weakness)
        self.dead = self.dead | self.guilty

    def witness(self, charger: int) -> tuple[int, float]:
        """The sensor that should get most from the charger, and that power."""
        expected_w = self._links.powers(charger=charger)
        return int(expected_w.argmax()), float(expected_w.max())
