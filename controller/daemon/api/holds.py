"""Holds in a running daemon. A hold-off is an inhibit, and a hold-on lasts no longer than the loop."""

import logging
from itertools import compress

from chargectl.config.errors import Fault, InputError
from chargectl.controller.core.events import Hold
from chargectl.controller.daemon.api.requests import HoldRequest
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.report.words import duration, some
from chargectl.controller.shutoff.hold_offs import NOT_STORED, end_hold_offs, hold_off, named_chargers
from chargectl.drivers.callers import PERMIT_S, Caller
from chargectl.drivers.control import Message
from chargectl.model.numbers import figure

log = logging.getLogger(__name__)

TOO_LATE = "The daemon was held up, so this came too late and was not done. Ask again."


class Holds:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._core, self._inhibits = loop, loop.core, loop.components.bench.inhibits
        self._testbed, self._clock = loop.components.planning.policy.testbed, loop.components.clock
        self._held_on_by_mqtt: set[int] = set()

    def held_off(self) -> list[str]:
        return list(compress(self._testbed.charger_ids, self._core.interlock.held(self._clock(), on=False)))

    def carry_out(self, request: HoldRequest, caller: Caller) -> Message:
        """Gives the `ids` of the chargers that it applies to, and any `problems`."""
        inhibits, chargers, problems = self._inhibits, named_chargers(request.id, self._testbed), []
        if request.on and request.for_s:
            chargers = self._hold_on(chargers, request.for_s, caller)
        elif request.for_s:
            fields = {"by": request.by, "by_mqtt": caller.role == "mqtt"}
            key = hold_off(inhibits, self._testbed, chargers, request.for_s, **fields).id
            self._loop.components.wakeups.put(None)
            if caller.role != "mqtt":
                inhibits.save()
                problems += [NOT_STORED.format(folder=inhibits.folder)] if key in inhibits.unsaved else []
        else:
            self._hold_on(chargers, 0, caller)
            if not request.on:
                end_hold_offs(inhibits, self._testbed, chargers, caller)
        ids, state = [self._testbed.chargers[number].id for number in chargers], "on" if request.on else "off"
        how = f"for {duration(min(request.for_s, 1e9))}" if request.for_s else "no longer"
        log.info("%s: held %s %s, by %s", some(ids), state, how, request.by)
        return {"ids": ids, "problems": problems}

    def _hold_on(self, chargers: list[int], for_s: float, caller: Caller) -> list[int]:
        """Returns those that no inhibit covers. MQTT leaves a person's hold-on as it is."""
        if for_s > (longest := self._testbed.limits.max_hold_s):
            raise InputError(
                f"A hold-on lasts {figure(longest, 6)} s at most. Ask for less, or raise [limits] max_hold_s."
            )
        if not self._loop.changed.acquire(timeout=PERMIT_S):
            raise Fault(TOO_LATE)
        try:
            self._loop.heed_inhibits(now := self._clock())
            held_on, held_off = self._core.interlock.held(now, on=True), self._core.interlock.inhibited(now)
            free = [n for n in chargers if not held_off[n] or (held_on[n] and not for_s)]
            if for_s:
                self._refuse_unless_possible(free, caller)
            for number in free:
                if caller.role != "mqtt":
                    self._held_on_by_mqtt.discard(number)
                elif held_on[number] and number not in self._held_on_by_mqtt:
                    continue
                else:
                    self._held_on_by_mqtt.add(number)
                if for_s or held_on[number]:
                    self._core.handle(Hold(number, on=True, until=now + for_s, at=now))
        finally:
            self._loop.changed.release()
        return free

    def _refuse_unless_possible(self, free: list[int], caller: Caller) -> None:
        if not caller.left_s:
            raise Fault(TOO_LATE)
        if self._loop.ending:
            raise Fault("The daemon is reloading or ending, so this was not done. Ask again.")
        if not self._core.leader:
            raise InputError("This daemon does not hold the lock in Redis. Ask the one that does.")
        if self._core.stopped:
            raise InputError("A stop is in force, and a hold yields to it. Release it first with: ctl resume")
        if not free:
            raise InputError(
                "A hold-off or another inhibit is in force, and a hold-on yields. See which with: ctl status"
            )
