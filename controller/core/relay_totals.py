"""Each relay's count of switchings, which wear it out, and the energy that its charger has radiated."""

import numpy as np

from chargectl.controller.core.relay_states import ON, UNKNOWN
from chargectl.model.arrays import Bools, Floats, Ints


class RelayTotals:
    """Both go by the read-back. A relay of unknown state is taken to be as it last was."""

    def __init__(self, eirp_w: Floats) -> None:
        self._eirp_w = eirp_w
        self._on: Bools = np.zeros(len(eirp_w), bool)
        self._since = -np.inf
        self._radiated_j: Floats = np.zeros(len(eirp_w))
        self.switchings: Ints = np.zeros(len(eirp_w), int)

    def note(self, at: float, confirmed: Ints) -> None:
        on = np.where(confirmed == UNKNOWN, self._on, confirmed == ON)
        self._radiated_j, self._since = self.radiated_j(at), max(at, self._since)
        self.switchings, self._on = self.switchings + (on != self._on), on

    def radiated_j(self, now: float) -> Floats:
        if not self._on.any():
            return self._radiated_j
        return np.asarray(self._radiated_j + self._on * self._eirp_w * max(now - self._since, 0))

    def resume(self, charger: int, *, switchings: int, radiated_j: float) -> None:
        """From an earlier run's totals. They never go down."""
        self.switchings[charger] = max(self.switchings[charger], switchings)
        self._radiated_j[charger] = max(self._radiated_j[charger], radiated_j)
