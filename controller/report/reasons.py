"""Why each charger is on or off, and why the testbed as a whole is doing what it does."""

from functools import cached_property

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.report.words import counted, duration, energy
from chargectl.model.arrays import Floats
from chargectl.model.radio import PowerModel

_CANCELS = 0.15  # of a sensor's power; less is not worth naming as the reason


class Reasons:
    def __init__(self, core: Core, now: float) -> None:
        self._core, self._now = core, now
        self._on, self._missing = core.switching.commanded, core.missing(now)
        self._chargers, self._sensors = core.testbed.charger_ids, core.testbed.sensor_ids

    @cached_property
    def mode(self) -> tuple[str, str]:
        """A word, and the reason for it."""
        core, now = self._core, self._now
        asking, fresh, failed = core.asking(now), core.estimates.fresh(now), core.switching.failed
        if core.stopped:
            return "stopped", "an emergency stop is in force until: ctl resume"
        if not core.leader:
            return "standby", "this daemon does not hold the lease in Redis"
        if (self._on & core.planned).any():
            if core.blind:
                return "waking", f"charging blind for {counted(int((~fresh).sum()), 'silent sensor')}"
            return "charging", f"{int(asking.sum())} of {counted(len(asking), 'sensor')} ask for energy"
        if self._on.any():
            return "held", "only chargers that an operator holds are on"
        if core.planned.any() and now >= core.charge_until:
            return "quiet", "everything is off for quiet_s, so that sensors can be heard"
        if not fresh.any():
            cause = (
                "no sensor has a fresh reading" if core.estimates.seen.any() else "no sensor has reported yet"
            )
            return "idle", cause if core.connected else f"{cause}, and the broker is not connected"
        if failed.all():
            return "idle", "no board can be used"
        if not core.asking_ever(now):
            return "idle", "every sensor is full" if fresh.all() else "every sensor that reports is full"
        if not asking.any():
            return "idle", "the sensors that are short cannot be reached, and wait for their next try"
        if core.proposal and core.proposal.periods_left != 0:
            return "idle", "the chargers that would help are resting, held, or beyond a limit"
        return "idle", "sensors ask for energy, and the next period is being planned"

    def charger(self, number: int) -> str:
        core, now = self._core, self._now
        held_for = duration(max(core.hold_until[number] - now, 0))
        if self._on[number]:
            return (
                f"an operator holds it on for {held_for} more"
                if core.held(now, True)[number]
                else self._use(number)
            )
        if core.stopped or not core.leader:
            return self.mode[1]
        if core.held(now, False)[number]:
            return f"an operator holds it off for {held_for} more"
        if core.switching.failed[number]:
            return f'its board "{core.testbed.chargers[number].board}" is degraded, or has not yet answered'
        wanted = core.held(now, True)[number] or core.planned[number]
        if (wanted or core.asking(now).any()) and (limit := self._limit(number)):
            return limit
        if number in core.knowledge.dead:
            return core.knowledge.dead[number]
        if not self._on.any() or self.mode[0] == "held":
            return self.mode[1]
        if wanted:
            return "it waits for other chargers to be confirmed off"
        if core.proposal and core.proposal.by in ("probe", "calibrate"):
            return "it is not part of the set that is being tried"
        return self._harm(number)

    def _limit(self, number: int) -> str | None:
        switching, limits = self._core.switching, self._core.testbed.limits
        load = self._on | (switching.failed & switching.maybe_on)
        if obstacle := switching.limits.obstacle(load, number):
            return f"held by {obstacle}" + (
                ", which counts relays of unknown state" if (load != self._on).any() else ""
            )
        if not switching.limits.usable[number] or switching.barred_until[number] > self._now:
            return f"held by max_on_s = {limits.max_on_s:g}"
        if switching.duty.dwelling(self._now)[number]:
            return f"held by min_dwell_s = {limits.min_dwell_s:g}"
        return None

    @cached_property
    def _levels(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Power and useful energy under the present set, and with each charger switched the other way."""
        model, everyone = self._core.knowledge.model, np.arange(len(self._on))
        if isinstance(model, PowerModel):
            now, flipped = model.power(self._on[None])[0], model.flipped_power(self._on, everyone)
            gains = model.harvest(now), model.harvest(flipped)
        else:
            now, flipped = gains = model.energy(self._on[None])[0], model.flips(self._on, everyone)
        return now, flipped, np.minimum(gains[0], self._missing), np.minimum(gains[1], self._missing)

    def _use(self, number: int) -> str:
        core = self._core
        if core.blind:
            return self.mode[1]
        if core.proposal and core.proposal.probe_for is not None:
            return (
                f"it is being tried for {self._sensors[core.proposal.probe_for]}, "
                "which has gained nothing lately"
            )
        if core.proposal and core.proposal.by in ("probe", "calibrate"):
            return "it is being measured"
        _, _, useful, without = self._levels
        best = int((added := useful - without[number]).argmax())
        if added[best] <= 0:
            by = core.proposal.by if core.proposal else core.testbed.control.planner
            return f"the planner {by} chose it, though by the latest readings no sensor needs it"
        return (
            f"it raises what {self._sensors[best]} gets this period from {energy(without[number, best])} to "
            f"{energy(useful[best])}, and helps {counted(int((added > 0).sum()), 'sensor')} in all"
        )

    @cached_property
    def _alone(self) -> Floats:
        return self._core.knowledge.model.alone()

    def _harm(self, number: int) -> str:
        power, flipped, useful, beside = self._levels
        change, model = beside[number] - useful, self._core.knowledge.model
        if model.name == "table" and not flipped[number].any():
            return "the table has no entry for this set with it added"
        worst = int((change / np.maximum(self._missing, 1e-300)).argmin())
        if (
            change[worst] < 0
            and (lost := min(1 - flipped[number, worst] / max(power[worst], 1e-300), 1)) > _CANCELS
        ):
            rival = self._chargers[int(np.where(self._on, self._alone[:, worst], -1).argmax())]
            return f"with {rival} on, it would cancel {lost:.0%} of the power at {self._sensors[worst]}"
        if change.sum() <= 0:
            return (
                f"it would add nothing to the {energy(useful.sum())} that the asking sensors get this period"
            )
        return (
            f"it would add {energy(change.sum())} to this period's {energy(useful.sum())}, mostly at "
            f"{self._sensors[int(change.argmax())]}, but the plan does without it"
        )
