"""What one charger does to the sensors beside the present set, in figures."""

from functools import cached_property

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.report.words import counted, energy
from chargectl.model.arrays import Drives, Floats, Ints
from chargectl.model.phase_steps import phasors
from chargectl.model.radio import PowerModel

_NOTABLE_LOSS = 0.15  # Cancelling less than this share of a sensor's power is not worth naming as a reason.
_TINY = 1e-300  # keeps a division by nothing finite


def _wanted_j(core: Core, now: float) -> Floats:
    """What each sensor wants in this period. Under `sustain` that includes what it uses, unless given up."""
    wanted, control, estimates = core.missing(now), core.testbed.control, core.estimates
    if control.goal == "sustain":
        wanted = wanted + estimates.fresh(now) * estimates.consumption.drain_w * control.period_s
        wanted[list(core.given_up)] = 0
    return wanted


class ChargerEffects:
    def __init__(self, core: Core, now: float) -> None:
        self._model = core.knowledge.model
        self._on = core.relays.commanded
        self._missing = _wanted_j(core, now)
        self._chargers, self._sensors = core.testbed.charger_ids, core.testbed.sensor_ids
        model, on, everyone = self._model, self._on, np.arange(len(self._on))
        drive, counts = core.relays.commanded_drive, core.relays.steps.counts
        # `_power` is under the present set. `_flipped` has a row for each charger switched the other way.
        if isinstance(model, PowerModel):
            self._power = model.power(drive[None])[0]
            if model.interferes and core.relays.steps.exist:
                self._flipped = self._at_best_steps(model, drive, counts)
            else:
                self._flipped = model.flipped_power(on, everyone)
            gains = model.harvest(self._power), model.harvest(self._flipped)
        else:
            self._power, self._flipped = gains = model.energy(on[None])[0], model.flips(on, everyone)
        self._useful, self._useful_flipped = (np.minimum(gain, self._missing) for gain in gains)

    def of_being_on(self, charger: int) -> str | None:
        """What a charger that is on does for the sensors, or None if it helps nobody."""
        without = self._useful_flipped[charger]
        best = int((added := self._useful - without).argmax())
        if added[best] <= 0:
            return None
        return (
            f"it raises what {self._sensors[best]} gets this period from {energy(without[best])} to "
            f"{energy(self._useful[best])}, and helps {counted(int((added > 0).sum()), 'sensor')} in all"
        )

    def of_adding(self, charger: int) -> str:
        change, total = self._useful_flipped[charger] - self._useful, energy(self._useful.sum())
        if self._model.name == "table" and not self._flipped[charger].any():
            return "the table has no entry for this set with it added"
        worst = int((change / np.maximum(self._missing, _TINY)).argmin())
        lost = min(1 - self._flipped[charger, worst] / max(self._power[worst], _TINY), 1)
        if change[worst] < 0 and lost > _NOTABLE_LOSS:
            strongest = self._chargers[int(np.where(self._on, self._alone[:, worst], -1).argmax())]
            return f"with {strongest} on, it would cancel {lost:.0%} of the power at {self._sensors[worst]}"
        if change.sum() <= 0:
            return f"it would add nothing to the {total} that the asking sensors get this period"
        return (
            f"it would add {energy(change.sum())} to this period's {total}, mostly at "
            f"{self._sensors[int(change.argmax())]}, but the plan does without it"
        )

    def _at_best_steps(self, model: PowerModel, drive: Drives, counts: Ints) -> Floats:
        """The power with each charger in turn switched off, or on at the phase step that helps most."""
        everyone = np.arange(len(drive))
        best, most = np.zeros((len(drive), model.sensors)), np.full(len(drive), -1.0)
        for step in range(counts.max()):
            power = model.retuned_power(drive, everyone, phasors(step % counts, counts) * ~self._on)
            useful = np.minimum(model.harvest(power), self._missing).sum(axis=1)
            best[useful > most], most = power[useful > most], np.maximum(useful, most)
        return best

    @cached_property
    def _alone(self) -> Floats:
        return self._model.alone()
