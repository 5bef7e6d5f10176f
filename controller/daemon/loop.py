"""The control loop: the core on a real clock. Nothing that it calls waits for anything."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import compress

import numpy as np

from chargectl.controller.core.closures import Closure
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import (
    BoardReport,
    Closing,
    Conditions,
    Hold,
    Lapse,
    Mistimed,
    PeriodBegan,
    PlanningBegan,
    Reading,
    ReadingsHeard,
    Tick,
)
from chargectl.controller.core.relay_states import OFF, UNKNOWN
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.fault_log import FaultLog
from chargectl.controller.daemon.reporter import Snapshot
from chargectl.controller.daemon.state.persistence import StatePersistence
from chargectl.controller.report.build_status import describe_switch
from chargectl.controller.report.fault_kinds import Faults, fault_lines
from chargectl.controller.report.faults import core_faults
from chargectl.controller.report.status import Surroundings, Switch
from chargectl.controller.shutoff.inhibit import Inhibit
from chargectl.controller.shutoff.timetable import Timetable
from chargectl.drivers.relays.reports import OffOutcome

TICK_S = 0.04
DEAD_MAN_S = 1.0  # if the loop makes no pass for this long, the boards' threads switch everything off
_SLACK_S = 0.1  # this close to that deadline, those threads may already have given up on the loop
_TIMER_SHARE_LEFT = 2 / 3  # a board's timer is renewed three times in each lease_s, so this much is left
_BACKLOG_S = 0.25  # for this long after a lapse, a reading may be one that queued up during it
_FAULTS_EVERY_S = 0.25
_FIRST_PERIOD_S = 2.0  # the first period begins within this, so a long period_s causes no long wait
_CONFIRM_S = 3.0  # the longest that a period's announcement waits for the boards to confirm its set
_BATCHES_A_PERIOD, _LONGEST_BATCH_S = 10, 1.0  # readings go to the core in batches


class Loop:
    def __init__(
        self, components: Components, other_faults: Callable[[], Faults] = dict, *, reloaded: bool = False
    ) -> None:
        """`other_faults` gives the faults of whatever outlasts this loop, such as the dashboard."""
        self.components, self._other_faults, self._clock = components, other_faults, components.clock
        self._finished = components.options.finished
        testbed, knowledge = components.testbed, components.planning.policy.learning.knowledge
        self._control = testbed.control
        now = self.passed_at = self._clock()
        self.core = Core(
            testbed, knowledge, now, latency_s=components.boards.latency_s, dry_run=components.dry_run
        )
        self.persistence = StatePersistence(components, self.core, reloaded=reloaded)
        self.changed = threading.Condition()  # the lock on all of this state; notified after each pass
        self.ending = self.done = False  # `done` means that the option `finished` has returned True
        self._inhibits: list[Inhibit] = []  # as the core has them
        self._timetable, self._closures = Timetable(testbed), list[Closure]()
        self._closing = False
        self.last_off: dict[str, OffOutcome] | None = None  # how it ended on each board, after `close`
        self.periods_on = 0
        self.standby: bool | None = None
        self._has_led = False  # whether we have held the lease since the state was last loaded
        self._faults, self._launched = FaultLog(), time.time()
        self._boundary = math.inf  # when the next period begins; infinite until the state is loaded
        self._trusted_until = math.inf  # a pass that comes later than this is a lapse
        self._announce_by: float | None = None  # set while a period that has begun is yet to be announced
        self._lapse = Lapse(-math.inf, -math.inf)
        self._heard_at = self._faults_at = -math.inf
        self._late_s, self._confirmed = 0.0, self.core.relays.confirmed_with_steps
        self._hear_every_s = min(self._control.period_s / _BATCHES_A_PERIOD, _LONGEST_BATCH_S)
        self._shortest_timer_s = _TIMER_SHARE_LEFT * min(
            (b.lease_s or math.inf for b in testbed.boards), default=math.inf
        )

    def run(self) -> None:
        while not self.ending:
            with self.changed:
                wake_at = self.tick()
            with suppress(queue.Empty):
                self.components.wakeups.get(timeout=max(0.0, wake_at - self._clock()))
                while True:
                    self.components.wakeups.get_nowait()

    @property
    def alive(self) -> bool:
        return self._closing or self._clock() - self.passed_at < DEAD_MAN_S

    def await_start(self, timeout_s: float) -> None:
        """Wait until the stored state is loaded, and the boards have been tried."""

        def started() -> bool:
            working = self.standby is False and not self.core.interlock.starting
            return bool(self.standby) or (working and self.components.boards.settled)

        with self.changed:
            self.changed.wait_for(started, timeout_s)

    def await_off(self, stop: str) -> dict[str, OffOutcome]:
        """Wait until every board has answered the offs that followed the stop with this id."""
        boards, inhibits = self.components.boards, self.components.bench.inhibits

        def has_swept() -> bool:
            is_heeded = inhibits.has_ended(stop) or any(each.id == stop for each in self._inhibits)
            return is_heeded and self.standby is not None and boards.settled and not self._closing

        with self.changed:
            self.changed.wait_for(lambda: self.last_off is not None or has_swept(), boards.patience_s)
            return boards.off_outcomes() if self.last_off is None else self.last_off

    def heed_inhibits(self, now: float) -> None:
        """Tell the core of every reason to be off. Call it with `changed` held."""
        components, core, before = self.components, self.core, self._inhibits
        self._inhibits = inhibits = components.bench.inhibits.read()
        stops = {each.id for each in inhibits if each.kind == "stop"}
        core.handle(Conditions(bool(stops), components.mqtt.connected, leader=now < self._leader_until))
        closures = self._timetable.on_this_host(self._clock(), time.time())
        if inputs := components.inputs:
            inputs.note_pass(now)
            closures = closures + inputs.closures(now)
        if closures != self._closures:
            self._closures = closures
            core.handle(Closing(closures))
        if inhibits == before:
            return
        if stops - {each.id for each in before}:  # Each stop sends every off again, even beside another.
            components.boards.sweep()
        until = np.full(len(core.planned), now)
        for each in inhibits:
            if each.kind != "stop":
                covered = each.chargers(core.testbed)
                until[covered] = np.maximum(until[covered], each.until)
        held_until = np.where(core.interlock.held(now, on=False), core.interlock.hold_until, now)
        for charger in np.flatnonzero(until != held_until).tolist():
            core.handle(Hold(charger, on=False, until=float(until[charger]), at=now))

    @property
    def _leader_until(self) -> float:
        return self.components.lease.usable_until if self.components.lease else math.inf

    def end(self) -> None:
        """Safe in a signal handler."""
        self.ending = True
        self.components.wakeups.put(None)

    def tick(self) -> float:
        """Make one pass of the loop. Call it with `changed` held. Returns when the next pass is due."""
        components, core, now = self.components, self.core, self._clock()
        if now > self._trusted_until:
            self._note_lapse(now)
        self.heed_inhibits(now)
        if self._announce_by is not None and now >= self._announce_by:
            self._announce(now)
        self._hear(now)
        self._take_role(now)
        self._keep_time(now)
        self._switch(now, alive_until=min(now + DEAD_MAN_S, self._leader_until))
        if self._announce_by is not None and components.boards.settled:
            self._announce(now)
        if now >= self._faults_at + _FAULTS_EVERY_S:
            self._note_faults(now)
        components.notifier.feed_watchdog(now)
        if now >= components.options.ends_at:
            self.ending = True
        self.passed_at = now
        self.changed.notify_all()
        begin_at = self._boundary - (0 if components.planning.busy else components.planning.lead_s)
        return min(now + TICK_S, begin_at, core.interlock.next_change(now), self._announce_by or math.inf)

    def close(self, reason: str = "the daemon has ended") -> dict[str, OffOutcome]:
        """Switch everything off, and only then finish the record. Returns how the off ended on each board."""
        self._closing, outcomes = True, {}
        try:
            outcomes = self.components.boards.close()
            with self.changed:
                self.last_off = outcomes
                self.changed.notify_all()
                if self.standby is False and not self.components.dry_run:
                    self._record_the_end(outcomes, reason)
        finally:
            self.components.close()
        return outcomes

    def snapshot(self) -> Snapshot:
        components, now = self.components, self._clock()
        self._note_faults(now)
        surroundings = Surroundings(
            time=time.time(),
            started=time.time() - (now - (self.core.interlock.charge_until - self._control.charging_s)),
            pid=os.getpid(),
            label=components.options.label,
            launched=self._launched,
            run_s=round(now - self.core.started_at, 4),
            standby=bool(self.standby),
            stops=[each.in_words() for each in self._inhibits if each.kind == "stop"],
            inhibits=[each.described(self.core.testbed) for each in self._inhibits],
            boards=components.boards.listed(),
            broker=components.mqtt.described(),
            faults=(faults := self._faults.listed()),
            fault_lines=fault_lines(faults),
            messages=components.intake.counts(),
            late_s=round(self._late_s, 4),
            planning_s=round(components.planning.planning_s, 4),
        )
        return Snapshot(
            self.core.snapshot(), now, surroundings, components.intake.how_heard(), self._boundary
        )

    def _record_the_end(self, outcomes: dict[str, OffOutcome], reason: str) -> None:
        core, now = self.core, self._clock()
        if self._announce_by is not None:
            self._announce(now)
        self._hear(now, at_once=True)
        core.interlock.command(now, np.zeros_like(core.planned))
        for number, board in enumerate(core.testbed.boards):
            count = len(core.relays.chargers_on(number))
            failed = board.id not in outcomes or outcomes[board.id].failed
            states = [UNKNOWN if failed else OFF] * count
            core.handle(BoardReport(number, core.relays.serial, states, [failed] * count, now))
        switch = self._switch_now()
        switch["mode"], switch["reason"] = "ended", reason
        self.components.reporter.announce_switch(switch)
        self.persistence.finish(self.snapshot())

    def _note_lapse(self, now: float) -> None:
        """The loop was held up by a freeze, a suspend or a hang, so the relays' states are unknown."""
        self._lapse = Lapse(since=self.passed_at, at=now)
        self.core.handle(self._lapse)
        self.components.boards.note_lapse(now)
        if self._relays_changed():
            self.components.reporter.announce_switch(self._switch_now(ago_s=now - self.passed_at))

    def _hear(self, now: float, at_once: bool = False) -> None:
        """Give the core the waiting readings.

        They go in batches, which bounds the record however fast sensors report. A reading from a sensor that
        has no fresh one goes at once.
        """
        if not (waiting := self.components.intake.waiting()):
            return
        due = at_once or now >= self._heard_at + self._hear_every_s
        if due or not self.core.estimates.fresh(now)[waiting].all():
            heard_before = self._heard_at
            self._heard_at, since, until = now, self._lapse.since, self._lapse.at + _BACKLOG_S
            readings = [
                Reading(sensor, joules, since if since < at <= until else at)  # it may have queued since then
                for sensor, joules, at in self.components.intake.take()
            ]
            self.core.handle(ReadingsHeard(readings))
            if self.components.intake.mistimed_at > heard_before:
                self.core.handle(Mistimed(until=math.nextafter(self._clock(), math.inf)))

    def _take_role(self, now: float) -> None:
        """Become a standby or active, as the lease says.

        A standby runs no periods. A daemon that becomes active loads the stored state before its first.
        """
        components, core = self.components, self.core
        standby = bool(components.lease and components.lease.taken)
        self.ending |= standby and components.options.attended
        changed = standby != self.standby
        if changed:
            components.mqtt.connect(speaks=components.speaks and not standby)
        first_lease = core.leader and not self._has_led  # Redis may have been out of reach at the last load
        if changed or first_lease:
            self.standby, self._has_led = standby, core.leader
            self._boundary, self._announce_by = math.inf, None
            if standby:
                self.persistence.set_aside()
            else:
                self.persistence.begin_loading()
        if components.writer:
            components.writer.leading = core.leader
        first_at = now + min(self._control.period_s, max(_FIRST_PERIOD_S, components.planning.lead_s))
        if self.persistence.poll(now, first_at):
            self._boundary = first_at
        if self._boundary == math.inf:
            core.journal.clear()

    def _keep_time(self, now: float) -> None:
        """Start planning shortly before the next boundary, and begin a period once it is reached."""
        core, planning, period_s = self.core, self.components.planning, self._control.period_s
        if now < self._boundary - planning.lead_s:
            return
        if self._announce_by is not None:
            self._announce(now)
        if now < self._boundary:
            if not planning.busy:
                self._hear(now, at_once=True)
                core.handle(PlanningBegan(self._boundary))
                planning.begin(core.situation(self._boundary), self._boundary)
            return
        self._late_s = now - self._boundary
        self._boundary += self._late_s // period_s * period_s  # periods slept through are not made up
        self._hear(now, at_once=True)
        proposal = planning.take()
        self.done = bool(self._finished and self._finished(core, now))
        core.handle(PeriodBegan(self._boundary, None if self.done else proposal))
        self.periods_on += bool(core.planned.any())
        self._announce_by = min(now + _CONFIRM_S, core.interlock.charge_until)
        self._boundary += period_s

    def _switch(self, now: float, alive_until: float) -> None:
        """Give the core the boards' reports, let the interlock decide, and send the boards its command."""
        core, boards = self.core, self.components.boards
        if self.components.dry_run:
            core.settle(now)
            return
        for report in boards.reports(now, leading=core.leader):
            core.handle(report)
        core.handle(Tick(now))
        boards.command(core.relays.command, alive_until)
        cut_off_at = min(alive_until - _SLACK_S, now + self._shortest_timer_s)
        self._trusted_until = cut_off_at if core.relays.commanded.any() else now + DEAD_MAN_S
        if self._relays_changed():
            self.components.reporter.announce_switch(self._switch_now())
            if core.testbed.limits.max_on_s:
                self.persistence.store_restraints(now, self._boundary)

    def _announce(self, now: float) -> None:
        self._announce_by, journal, self.core.journal = None, self.core.journal, []
        self.components.reporter.announce(self.snapshot(), journal)
        self.persistence.after_period(now)
        self.ending |= self.done

    def _relays_changed(self) -> bool:
        """Whether any relay changed since the last call. A period's status shows only those at its start."""
        confirmed = self.core.relays.confirmed_with_steps
        if self.standby or self.core.interlock.starting or np.array_equal(confirmed, self._confirmed):
            return False
        self._confirmed = confirmed
        return True

    def _switch_now(self, ago_s: float = 0.0) -> Switch:
        switch = describe_switch(self.core, now := self._clock(), time.time() - ago_s)
        switch["launched"], switch["run_s"] = self._launched, round(now - ago_s - self.core.started_at, 4)
        switch["label"] = self.components.options.label
        return switch

    def _note_faults(self, now: float) -> None:
        self._faults_at, present = now, self.components.faults() | core_faults(self.core, now)
        present |= self._other_faults()
        down = frozenset(compress(self.core.testbed.sensor_ids, self.core.down(now)))
        self._faults.update(present, time.time(), down)
