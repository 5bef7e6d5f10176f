"""The controller's state, and every way that it changes.

Each period a caller takes a `situation`, has the policy think about it, and calls `decide`.
At any time it passes on readings, board reports and commands, and then calls `step`.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.estimates import Estimates
from chargectl.controller.core.messages import Knowledge, Proposal, Situation
from chargectl.controller.core.observer import Observer
from chargectl.controller.core.progress import Progress
from chargectl.controller.core.switching import ON, Switching
from chargectl.controller.core.timeline import Timeline
from chargectl.controller.core.waking import Waking
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.learning.memory import Observations

Event = list[Any]  # a method's name and its arguments, ready for JSON

_LOST_AFTER = 4  # times stale_after_s; then a round stops waiting for a silent sensor
_WAKING_BURSTS = 3  # that a round waits through


class Core:
    STATE = (
        "timeline", "estimates", "observer", "progress", "waking", "switching", "period", "round_period",
        "started_at", "charge_until", "planned", "blind", "probed", "hold_until", "hold_on", "stopped",
        "connected", "leader",
    )  # fmt: skip

    def __init__(
        self,
        testbed: Testbed,
        knowledge: Knowledge,
        now: float,
        latency_s: float = 0.0,
        dry_run: bool = False,
    ) -> None:
        """`latency_s` is how long before its limit a charger must be sent its off.

        In a dry run nothing is really on, so no energy is expected and nothing is learned.
        """
        self.dry_run = dry_run
        chargers, sensors, control = len(testbed.chargers), len(testbed.sensors), testbed.control
        self.testbed, self.knowledge = testbed, knowledge
        harvesters = build.harvesters(testbed)
        threshold_rate = harvesters.efficiency * harvesters.threshold_w
        patience = control.patience_periods if testbed.placed else max(control.patience_periods, 4 * chargers)
        self.timeline = Timeline(chargers, sensors)
        self.estimates = Estimates(testbed, self.timeline)
        self.observer = Observer(self.timeline, self.estimates.capacity, threshold_rate)
        negligible = np.minimum(0.02 * threshold_rate * control.charging_s, 1e-3 * self.estimates.capacity)
        self.progress = Progress(sensors, patience, negligible)
        self.waking = Waking(sensors, control.wake_periods)
        self.switching = Switching(testbed, latency_s)
        self.period = self.round_period = 0
        self.started_at = self.charge_until = now
        self.planned = np.zeros(chargers, bool)
        self.blind = self.probed = self.stopped = self.connected = False
        self.leader = True
        self.hold_until, self.hold_on = np.full(chargers, -np.inf), np.zeros(chargers, bool)
        self.proposal: Proposal | None = None
        self.journal: list[Event] = []  # every input since the caller last emptied it

    def snapshot(self) -> "Core":
        """A copy for another thread to describe."""
        fixed = (self.testbed, self.testbed.control, self.knowledge, self.proposal)
        return copy.deepcopy(self, {id(part): part for part in fixed} | {id(self.journal): []})

    def hear(self, readings: Sequence[tuple[int, float, float]]) -> None:
        """Fresh readings as (sensor, joules, when), at most one for each sensor."""
        if not readings:
            return
        self.journal.append(["hear", readings])
        estimates = self.estimates
        sensors, values, times = (np.array(column) for column in zip(*readings, strict=True))
        new, energy, at = np.zeros_like(estimates.seen), estimates.reading.copy(), estimates.read_at.copy()
        new[sensors], energy[sensors], at[sensors] = True, values, times
        new &= ~estimates.seen | (at >= estimates.read_at)
        silent = ~estimates.fresh(float(times.max()))
        estimates.update(new, energy, at, self.knowledge)
        self.progress.note_readings(estimates.reading, estimates.satisfied, self.knowledge.noise_j)
        if (new & silent & ~estimates.satisfied & ~self.progress.unreachable).any():
            self.waking.note_success()

    def report(
        self, board: int, serial: int, states: Sequence[int], failed: Sequence[bool], at: float
    ) -> None:
        """What a board says of its chargers, in the file's order."""
        self.journal.append(["report", board, serial, states, failed, at])
        switching = self.switching
        chargers = np.flatnonzero(switching.board_of == board)
        if (switching.failed[chargers] & ~np.array(failed, bool)).any():
            self.progress.reset(self.progress.unreachable.copy())  # they may be within reach again
        switching.report(chargers, serial, states, failed, at)
        on = (switching.confirmed == ON) & (not self.dry_run)
        self.timeline.switch(at, on, self.knowledge.model, self.testbed.control.charging_s)

    def confirm_all(self, at: float) -> None:
        """Report for perfect boards, which do at once as they are told."""
        switching = self.switching
        for board in np.unique(switching.board_of).tolist():
            states = switching.commanded[switching.board_of == board].astype(int).tolist()
            self.report(board, switching.serial, states, [False] * len(states), at)

    def set_flags(self, stopped: bool, connected: bool, leader: bool) -> None:
        """Whether an operator has stopped us, the broker is there, and we hold the lease."""
        if (stopped, connected, leader) != (self.stopped, self.connected, self.leader):
            self.journal.append(["set_flags", stopped, connected, leader])
            self.stopped, self.connected, self.leader = stopped, connected, leader
            if stopped or not leader:
                self.planned = np.zeros_like(self.planned)
                self.hold_until[self.hold_on] = -np.inf

    def hold(self, charger: int, on: bool, until: float) -> None:
        self.journal.append(["hold", charger, on, until])
        if not (on and (self.stopped or not self.leader)):
            self.hold_on[charger], self.hold_until[charger] = on, until

    def held(self, now: float, on: bool) -> Bools:
        return np.asarray((self.hold_until > now) & (self.hold_on == on))

    def asking(self, now: float) -> Bools:
        """The sensors that are grounds for switching something on."""
        return self.estimates.fresh(now) & ~self.estimates.satisfied & ~self.progress.paused(self.period)

    def may_wake(self, now: float) -> bool:
        return self.connected and self.waking.allowed(self.period) and not self.estimates.fresh(now).all()

    def missing(self, at: float) -> Floats:
        caution = 1.0 if self.knowledge.model.estimated else 0.0
        energy = self.estimates.energy(at, self.knowledge, caution)
        return np.where(self.asking(at), self.estimates.capacity - energy, 0)

    def situation(self, at: float) -> Situation:
        self.journal.append(["situation", at])
        estimates, switching = self.estimates, self.switching
        observations: list[Observations] = []
        if self.knowledge.model.estimated and not self.dry_run:
            reading = np.where(estimates.seen, estimates.reading, np.nan)
            observations.append(self.observer.close_spans(reading, estimates.read_at, self.knowledge))
        missing, asking = self.missing(at), self.asking(at)
        starving, probes = asking & self.progress.starving(), self.progress.probes.copy()
        if blind := not asking.any() and self.may_wake(at):
            silent = ~estimates.fresh(at)
            missing = np.maximum(estimates.capacity - self.waking.given, 0.1 * estimates.capacity) * silent
            starving = silent & bool(self.waking.bursts % 2)  # the model has had its turn, and may be wrong
            probes = np.roll(np.arange(len(probes)) > 0, self.period) + self.waking.bursts // 2
        if self.stopped or not self.leader:
            missing, starving = np.zeros_like(missing), np.zeros_like(starving)
        limits = switching.available().without(self.held(at, False))
        whole = not (switching.failed | self.held(at, False)).any()
        return Situation(
            self.period, self.round_period, missing, limits, switching.resting_at_boundary(at),
            self.planned.copy(), observations, starving, probes, blind, self.probed, whole,
        )  # fmt: skip

    def choose(self, at: float, proposal: Proposal | None) -> Bools:
        """The part of a proposal that there are still grounds for, and that the limits allow."""
        grounds = self.asking(at).any() or (proposal is not None and proposal.blind and self.may_wake(at))
        if proposal is None or not grounds or self.stopped or not self.leader:
            return np.zeros_like(self.planned)
        wanted = proposal.on & ~self.switching.resting(at, self.testbed.control.charging_s)
        return self.switching.available().trim(wanted & ~self.held(at, False), np.zeros(len(wanted)))

    def decide(self, at: float, proposal: Proposal | None) -> None:
        """Start the period that begins at `at`. With no proposal, everything is off for it."""
        made = proposal and [
            np.flatnonzero(proposal.on).tolist(),
            proposal.by,
            proposal.probe_for,
            bool(proposal.trouble),
        ]
        self.journal.append(["decide", at, made])
        self.planned, asking = self.choose(at, proposal), self.asking(at)
        self.proposal, self.charge_until = proposal, at + self.testbed.control.charging_s
        self.blind = bool(self.planned.any()) and not asking.any()
        self.probed = proposal is not None and proposal.probe_for is not None
        if proposal:
            self._learn_from(proposal, asking)
        self.period += 1
        self.round_period = self.round_period + 1 if asking.any() else 0

    def wanted(self, now: float) -> Bools:
        """The plan and the holds together. A held charger goes first if the limits allow only some."""
        quiet = self.testbed.control.quiet_s > 0 and now >= self.charge_until
        overdue = now >= self.charge_until + self.testbed.control.period_s
        if self.stopped or not self.leader or quiet:
            return np.zeros_like(self.planned)
        grounds = not overdue and (self.connected if self.blind else self.asking_ever(now))
        held = self.held(now, True)
        wanted = (self.planned & grounds & ~self.held(now, False)) | held
        return self.switching.available().trim(wanted, held.astype(float)) if held.any() else wanted

    def asking_ever(self, now: float) -> bool:
        """Whether any fresh sensor is not full, even one that this period is the last try for."""
        return bool((self.estimates.fresh(now) & ~self.estimates.satisfied).any())

    def step(self, now: float) -> bool:
        """Enforce everything. Returns whether `switching.commanded` changed."""
        before = self.planned.any()
        if not self.blind and not self.asking_ever(now):
            self.planned = np.zeros_like(self.planned)  # once off for want of grounds, off until the boundary
        changed = self.switching.step(now, self.wanted(now))
        if changed or before != self.planned.any():
            self.journal.append(["step", now])
        return changed

    def interrupt(self, now: float) -> None:
        """The boards have switched off by themselves, so the period is over and dwells begin."""
        self.journal.append(["interrupt", now])
        self.planned = np.zeros_like(self.planned)
        self.switching.step(now, self.planned)

    def next_change(self, now: float) -> float:
        """The next time within the period at which `step` has something to do."""
        times = [self.charge_until, self.switching.next_cutoff(), *self.hold_until[self.hold_until > now]]
        return float(min((time for time in times if time > now), default=np.inf))

    def round_over(self, now: float) -> bool:
        """Whether every sensor has been full, or is past waiting for."""
        estimates = self.estimates
        silence = now - np.where(estimates.seen, estimates.read_at, self.started_at)
        woken = not self.waking.periods or self.waking.bursts >= _WAKING_BURSTS
        lost = (silence > _LOST_AFTER * estimates.stale_after_s) & woken & estimates.fresh(now).any()
        unreachable = self.progress.unreachable & ~self.switching.failed.any()
        return bool((estimates.filled | lost | unreachable).all())

    def _learn_from(self, proposal: Proposal, asking: Bools) -> None:
        knowledge, progress = proposal.knowledge, self.progress
        if knowledge.model is not self.knowledge.model:
            self.timeline.revise(knowledge.model, self.testbed.control.charging_s)
        self.knowledge = knowledge
        for sensor, reason in proposal.hopeless.items():
            progress.give_up(self.period, sensor, reason)
        if not self.planned.any():
            return
        gain = knowledge.model.forecast(self.planned[None])[0][0]
        if self.blind:
            self.waking.note_period(self.period, gain)
            return
        if proposal.probe_for is not None:
            progress.probes[proposal.probe_for] += 1
        if not self.dry_run:
            progress.note_period(self.period, asking, gain, knowledge.noise_j, knowledge.model.estimated)
