"""The control loop: the core on a real clock. Nothing that it calls waits for anything."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.switching import ON, UNKNOWN
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.faults import FaultLog
from chargectl.controller.daemon.reporter import Snapshot
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report import status as core_status
from chargectl.controller.report.reasons import Reasons
from chargectl.controller.report.status import Faults
from chargectl.controller.storage.saving import restore_estimates, save_learned
from chargectl.model.state import dump

TICK_S = 0.04
DEAD_MAN_S = 1.0  # without a pass of the loop, the boards' threads switch everything off
_FAULTS_EVERY_S = 0.25
_FIRST_PERIOD_S = 2.0  # at the most, so that a long period does not start with a long wait
_CONFIRM_S = 3.0


class Loop:
    def __init__(self, parts: Components, finished: Callable[[Core, float], bool] | None = None) -> None:
        """The loop ends at the first boundary at which `finished` holds."""
        self.parts, self._finished, self._clock = parts, finished, parts.clock
        self._control = parts.testbed.control
        now = self.passed_at = self._clock()
        self.core = Core(
            parts.testbed, parts.planning.policy.knowledge, now, parts.boards.latency_s, parts.dry_run
        )
        self.changed = threading.Condition()  # the lock on all of this state; notified after each pass
        self.more_faults: list[Callable[[], Faults]] = []
        self.ending = self.done = False
        self.periods_on = 0
        self.standby: bool | None = None
        self._faults, self._launched = FaultLog(), time.time()
        self._loading: Future[Any] | None = None
        self._boundary = math.inf
        self._announce_by: float | None = None
        self._heard_at = self._faults_at = -math.inf
        self._late_s, self._confirmed = 0.0, self.core.switching.confirmed.copy()
        self._hear_every_s = min(self._control.period_s / 10, 1.0)

    def run(self) -> None:
        while not self.ending:
            with self.changed:
                wake_at = self.tick()
            with suppress(queue.Empty):
                self.parts.wakeups.get(timeout=max(0.0, wake_at - self._clock()))
                while True:
                    self.parts.wakeups.get_nowait()

    def end(self) -> None:
        """Safe in a signal handler."""
        self.ending = True
        self.parts.wakeups.put(None)

    def tick(self) -> float:
        """One pass, under the lock. Returns when the next is due."""
        parts, core, now = self.parts, self.core, self._clock()
        usable_until = parts.lease.usable_until if parts.lease else math.inf
        was_stopped = core.stopped
        core.set_flags(bool(parts.stops.tokens()), parts.mqtt.connected, now < usable_until)
        if self._announce_by is not None and now >= self._announce_by:
            self._announce(now)
        self._hear(now)
        self._take_role(now)
        self._keep_time(now)
        parts.boards.drive(core, now, min(now + DEAD_MAN_S, usable_until))
        self._note_switching(now)
        if core.stopped and not was_stopped:
            parts.boards.insist()
        if self._announce_by is not None and parts.boards.settled:
            self._announce(now)
        if now >= self._faults_at + _FAULTS_EVERY_S:
            self._note_faults(now)
        parts.notifier.feed_watchdog(now)
        self.passed_at = now
        self.changed.notify_all()
        begin_at = self._boundary - (0 if parts.planning.busy else parts.planning.lead_s)
        return min(now + TICK_S, begin_at, core.next_change(now), self._announce_by or math.inf)

    def snapshot(self) -> Snapshot:
        parts, now = self.parts, self._clock()
        self._note_faults(now)
        surroundings = {
            "time": time.time(),
            "started": time.time() - (now - (self.core.charge_until - self._control.charging_s)),
            "pid": os.getpid(),
            "launched": self._launched,
            "standby": bool(self.standby),
            "stops": parts.stops.reasons() if self.core.stopped else [],
            "boards": parts.boards.listed(),
            "broker": parts.mqtt.described(),
            "faults": self._faults.listed(),
            "messages": parts.intake.counts(),
            "late_s": round(self._late_s, 4),
            "planning_s": round(parts.planning.planning_s, 4),
        }
        return Snapshot(self.core.snapshot(), now, surroundings, parts.intake.problems())

    def _hear(self, now: float, all_: bool = False) -> None:
        """In batches, to bound the record however fast sensors report. News of a silent one cannot wait."""
        waiting = self.parts.intake.waiting()
        if waiting and (
            all_
            or now >= self._heard_at + self._hear_every_s
            or not self.core.estimates.fresh(now)[waiting].all()
        ):
            self._heard_at = now
            self.core.hear(self.parts.intake.take())

    def _take_role(self, now: float) -> None:
        """A standby keeps no periods. On becoming active, a daemon first takes up the stored state."""
        parts, core = self.parts, self.core
        if (standby := bool(parts.lease and parts.lease.taken)) != self.standby:
            self.standby, self._boundary, self._announce_by = standby, math.inf, None
            parts.mqtt.connect(speaks=parts.speaks and not standby)
            self._loading = None if standby else parts.planning.between_studies(parts.load_state)
        if self._loading and self._loading.done():
            saved, self._loading = self._loading.result(), None
            parts.planning.take()  # anything left over from before we stood by
            core.knowledge = parts.planning.policy.knowledge
            if saved:
                restore_estimates(core, saved, now, whole_round=self._finished is not None)
            self._boundary = now + min(self._control.period_s, max(_FIRST_PERIOD_S, parts.planning.lead_s))
            self._begin_chapter(now)
        if self._boundary == math.inf:
            core.journal.clear()

    def _keep_time(self, now: float) -> None:
        core, planning, period_s = self.core, self.parts.planning, self._control.period_s
        if now < self._boundary - planning.lead_s:
            return
        if self._announce_by is not None:
            self._announce(now)
        if now < self._boundary:
            if not planning.busy:
                self._hear(now, all_=True)
                planning.begin(core.situation(self._boundary), self._boundary)
            return
        self._late_s = now - self._boundary
        self._boundary += self._late_s // period_s * period_s  # periods slept through are not made up
        self._hear(now, all_=True)
        proposal = planning.take()
        self.done = bool(self._finished and self._finished(core, now))
        core.decide(self._boundary, None if self.done else proposal)
        self.periods_on += bool(core.planned.any())
        self._announce_by = min(now + _CONFIRM_S, core.charge_until)
        self._boundary += period_s

    def _announce(self, now: float) -> None:
        parts, core = self.parts, self.core
        self._announce_by, journal, core.journal = None, core.journal, []
        parts.reporter.announce(self.snapshot(), journal)
        if archive := parts.archive:
            if archive.wants_learned(now):
                archive.save_learned(now, parts.planning.between_studies(save_learned))
            if archive.wants_chapter(now) and core.proposal and not parts.planning.busy:
                self._begin_chapter(now)
        self.ending |= self.done

    def _begin_chapter(self, now: float) -> None:
        def dump_policy(policy: Policy) -> Any:
            return dump(policy, "strategist.")

        self.core.journal.clear()
        if archive := self.parts.archive:
            core, policy = dump(self.core, "core."), self.parts.planning.between_studies(dump_policy)
            self.parts.reporter.then(lambda: archive.begin_chapter(now, core, policy))

    def _note_switching(self, now: float) -> None:
        """A period's status is that of its start, so every change of the relays is recorded as well."""
        core, confirmed = self.core, self.core.switching.confirmed
        if self.parts.archive and not self.standby and not np.array_equal(confirmed, self._confirmed):
            self._confirmed, ids = confirmed.copy(), np.array(core.testbed.charger_ids)
            on, unknown = (ids[confirmed == state].tolist() for state in (ON, UNKNOWN))
            self.parts.archive.add_switch(core.period, on, unknown, *Reasons(core, now).mode)

    def _note_faults(self, now: float) -> None:
        self._faults_at, present = now, self.parts.faults() | core_status.faults(self.core, now)
        for source in self.more_faults:
            present |= source()
        self._faults.update(present, time.time())
