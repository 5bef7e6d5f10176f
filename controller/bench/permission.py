"""Asking the daemon's own interlock which chargers the self-test may switch on."""

from collections.abc import Collection
from dataclasses import replace

from chargectl.config.schema import Charger, Testbed
from chargectl.controller.core.closures import Closure
from chargectl.controller.core.estimates import Estimates
from chargectl.controller.core.events import Hold
from chargectl.controller.core.interlock import Interlock, Reason
from chargectl.controller.core.relay_states import UNKNOWN
from chargectl.controller.core.timeline import Timeline
from chargectl.controller.report.closures import closure_in_words
from chargectl.controller.report.words import duration
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.inhibit import Inhibit
from chargectl.controller.storage.restraints import read_restraints, restore_rests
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

    def restrain(self, bench: Bench, hold_offs: list[Inhibit], closures: list[Closure]) -> None:
        """Apply these, and the rests that the last daemon stored."""
        now, redis = clock.now(), bench.redis()
        self._interlock.closures.replace([each._replace(begins=now) for each in closures])
        for each in sorted(hold_offs, key=lambda each: each.until):
            for charger in each.chargers(self._testbed):
                self._interlock.hold(Hold(charger, on=False, until=each.until, at=now))
        for saved in filter(
            None, read_restraints(bench.restraints_file, redis.live("restraints") if redis else None)
        ):
            restore_rests(saved, self._testbed, self._interlock, now)

    def why_skipped(self, charger: Charger) -> str | None:
        """None if the charger may be tried, perhaps after `wait_s`."""
        interlock, number, now = self._interlock, self._testbed.chargers.index(charger), clock.now()
        match reason := interlock.judge_alone(number, now):
            case Reason.PLANNED | Reason.MIN_DWELL_S:
                return None
            case Reason.HELD_OFF:
                return f"an operator holds it off for {duration(interlock.hold_until[number] - now)} more"
            case Reason.CLOSED:
                return closure_in_words(self._testbed, interlock.closures.longest(now, number), now, "it")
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
