"""Asking the daemon's own interlock which chargers the self-test may switch on."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from chargectl.config.schema import Charger, Testbed
from chargectl.controller.core.estimates import Estimates
from chargectl.controller.core.interlock import Interlock, Reason
from chargectl.controller.core.relay_states import UNKNOWN
from chargectl.controller.core.timeline import Timeline
from chargectl.controller.report.words import duration
from chargectl.controller.storage.last_run import read_live
from chargectl.controller.storage.restraints import SavedRestraints, restore_holds_and_rests
from chargectl.drivers import clock


class SelftestPermission:
    def __init__(self, testbed: Testbed, not_off: Collection[str]) -> None:
        """Every board has just been sent an off. The relays of those that are `not_off` may still be on."""
        self._testbed, now = testbed, clock.now()
        estimates = Estimates(testbed, Timeline(len(testbed.chargers), len(testbed.sensors)))
        self._interlock = Interlock(testbed, estimates, now, latency_s=0.0)
        relays = self._interlock.relays
        relays.assume_just_opened(now)
        for report in relays.perfect_reports(now):
            if testbed.boards[report.board].id in not_off:
                report = replace(
                    report, states=[UNKNOWN] * len(report.states), failed=[True] * len(report.states)
                )
            relays.note(report)

    def restore_restraints(self, folder: Path) -> None:
        """Apply the holds off and rests that the last daemon stored. May raise InputError or DamagedBlob."""
        if blob := read_live(self._testbed, folder, "restraints"):
            saved, interlock = SavedRestraints.unpack(blob), self._interlock
            restore_holds_and_rests(saved, self._testbed, interlock, clock.now(), interlock.hold)

    def why_skipped(self, charger: Charger) -> str | None:
        """None if the charger may be tried, perhaps after `wait_s`."""
        interlock, number, now = self._interlock, self._testbed.chargers.index(charger), clock.now()
        match reason := interlock.judge_alone(number, now):
            case Reason.PLANNED | Reason.MIN_DWELL_S:
                return None
            case Reason.HELD_OFF:
                return f"an operator holds it off for {duration(interlock.hold_until[number] - now)} more"
            case Reason.MAX_ON_S:
                return f"max_on_s has it rest for {duration(interlock.rest_until[number] - now)} more"
        obstacle = interlock.obstacle(number)
        return f"it would break {obstacle[0]}" if obstacle else f"the interlock refuses it ({reason.name})"

    def wait_s(self, charger: Charger) -> float:
        """How much of min_dwell_s the charger has left."""
        duty = self._interlock.relays.duty
        return max(
            float(duty.since[self._testbed.chargers.index(charger)]) + duty.min_dwell_s - clock.now(), 0
        )

    def note_off(self, charger: Charger) -> None:
        self._interlock.relays.duty.since[self._testbed.chargers.index(charger)] = clock.now()
