"""The controller's state. `handle` is the only way to change it, and everything else is a query.

Each period a caller sends `PlanningBegan`, gives the `situation` to a policy, and sends its proposal in
`PeriodBegan`. After any event it sends a `Tick`, and passes `relays.command` to the boards.
"""

import copy
from collections.abc import Mapping

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.estimates import Estimates
from chargectl.controller.core.events import (
    BoardReport,
    Closing,
    Conditions,
    Event,
    Hold,
    Lapse,
    Mistimed,
    PeriodBegan,
    PlanningBegan,
    ReadingsHeard,
    Tick,
)
from chargectl.controller.core.interlock import Interlock, Reason, Verdict
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.core.messages import Availability, Grounds, Proposal, Situation
from chargectl.controller.core.observations import Observer
from chargectl.controller.core.outage import STEADY_TEST_PERIODS, OutageWatch
from chargectl.controller.core.reachability import Reachability
from chargectl.controller.core.relay_states import ON, UNKNOWN, RelayTotals
from chargectl.controller.core.timeline import Timeline
from chargectl.controller.planners.gaps import Gap
from chargectl.controller.planners.sustain.outlook import Shortfall
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats
from chargectl.model.down import is_down
from chargectl.model.learning.memory import Observations

_LOST_AFTER = 4  # A round stops waiting for a sensor that has been silent this many times stale_after_s.
_WAKING_BURSTS = 3  # It first waits for this many bursts of blind charging to fail.
_LATE_AFTER_GAPS = 2  # A sensor has missed a report after this many times the gap between its last two.
# With no positions, any charger may be the one that reaches a sensor, so each gets this many periods.
_PATIENCE_PER_CHARGER = 4
# A gain is negligible below both of these shares: of what RF at the threshold gives, and of the capacity.
_NEGLIGIBLE_RF, _NEGLIGIBLE_LEVEL = 0.02, 1e-3
_NOTICE_PERIODS = 2  # The policy looks for the cause this long before a sensor would go down.
_GAPS_AHEAD = 12  # The planner is told of this many.
_GAIN_SD = 3  # A reading shows a gain if it is this many standard deviations above the last.
_AFTER_A_LAPSE_S = 0.5  # For this long after a lapse, queued readings are still arriving with untrue times.


class Core:
    def __init__(
        self,
        testbed: Testbed,
        knowledge: Knowledge,
        now: float,
        *,
        latency_s: float = 0.0,
        dry_run: bool = False,
    ) -> None:
        """In a dry run nothing is really on, so no energy is expected and nothing is learned."""
        chargers, sensors, control = len(testbed.chargers), len(testbed.sensors), testbed.control
        self.testbed, self.knowledge, self.dry_run = testbed, knowledge, dry_run
        self.timeline = Timeline(chargers, sensors)
        self.estimates = Estimates(testbed, self.timeline)
        self.interlock = Interlock(testbed, self.estimates, now, latency_s)
        self.relays = self.interlock.relays

        harvesters, capacity = build.harvesters(testbed), self.estimates.capacity
        threshold_rate = harvesters.efficiency * harvesters.threshold_w
        self.observer = Observer(self.timeline, threshold_rate)
        self.reachability = Reachability(
            sensors,
            patience=max(control.patience_periods, 0 if testbed.placed else _PATIENCE_PER_CHARGER * chargers),
            negligible=np.minimum(
                _NEGLIGIBLE_RF * threshold_rate * control.charging_s, _NEGLIGIBLE_LEVEL * capacity
            ),
            period_s=control.period_s,
        )
        self.outage = OutageWatch(sensors)
        self.totals = RelayTotals(build.eirps(testbed))
        self.given_up: dict[int, Shortfall] = {}  # the sensors that an overload leaves unserved
        self.starved_by: Mapping[int, str] = {}  # as the policy last found
        self.planned_without = np.zeros(chargers, bool)  # the chargers that were barred at the last planning
        self.period = self.round_period = 0
        self.planned_periods = 0  # in this run
        self.started_at = now
        self.proposal: Proposal | None = None  # for this period
        self.probed = False  # whether that proposal is a probe
        self.journal: list[Event] = []  # every event that had an effect, since the caller last emptied it
        self._observations: list[Observations] = []

    def handle(self, event: Event) -> bool:
        """Returns whether it had any effect."""
        match event:
            case Tick(at):
                if not self.interlock.enforce(at):
                    return False
            case ReadingsHeard():
                if not event.readings:
                    return False
                self._hear(event)
            case BoardReport():
                self._note_report(event)
            case PlanningBegan(boundary):
                self._observe(boundary)
            case PeriodBegan(at, proposal):
                self._begin_period(at, proposal)
            case Conditions():
                if event == self.interlock.conditions:
                    return False
                self.interlock.set_conditions(event)
            case Hold():
                self.interlock.hold(event)
            case Closing(closures):
                self.interlock.closures.replace(closures)
            case Lapse():
                self._note_lapse(event)
            case Mistimed(until):
                self.timeline.note_unknown(until)
        self.journal.append(event)
        return True

    def settle(self, at: float) -> None:
        """Send ticks, and the reports that perfect boards would send, until the command is carried out."""
        while self.handle(Tick(at)) or not self.relays.settled:
            for report in self.relays.perfect_reports(at):
                self.handle(report)

    def snapshot(self) -> "Core":
        """A copy for another thread to describe."""
        fixed = (
            self.testbed,
            self.testbed.control,
            self.interlock.limits,
            self.knowledge,
            self.proposal,
            self._observations,
            self.outage.held,
        )
        return copy.deepcopy(self, {id(part): part for part in fixed} | {id(self.journal): []})

    @property
    def planned(self) -> Bools:
        """The part of this period's proposal that the interlock admitted, and has not withdrawn."""
        return self.interlock.plan.on

    @property
    def is_planners_own(self) -> bool:
        """Whether the planner was asked for this period, and no waking, probe or WGP took its place."""
        proposal, planner = self.proposal, self.testbed.control.planner
        return bool(
            proposal and proposal.by == planner and not proposal.trouble and proposal.periods_left != 0
        )

    @property
    def blind(self) -> bool:
        return self.interlock.grounds is Grounds.WAKING

    @property
    def scripted(self) -> bool:
        return self.interlock.grounds is Grounds.SCRIPT

    @property
    def stopped(self) -> bool:
        return self.interlock.conditions.stopped

    @property
    def leader(self) -> bool:
        return self.interlock.conditions.leader

    @property
    def unserved(self) -> Bools:
        """The sensors that are unreachable, or that an overload leaves out."""
        unserved = self.reachability.unreachable.copy()
        unserved[list(self.given_up)] = True
        return unserved

    def asking(self, now: float) -> Bools:
        """The sensors that are grounds for switching something on."""
        return self.estimates.short(now) & ~self.reachability.paused(self.period)

    def overdue(self, now: float) -> Bools:
        """The sensors that have no fresh reading, though they have had time to send one."""
        estimates = self.estimates
        return ~estimates.fresh(now) & (estimates.seen | (now - self.started_at > estimates.stale_after_s))

    def down(self, now: float) -> Bools:
        """By their readings. A node with no energy cannot report, so one that has gone dark counts too."""
        return self.estimates.down(self.knowledge.noise_j) | self.gone_dark(now) | self.never_woke(now)

    def never_woke(self, now: float) -> Bools:
        """Nodes that can go dark, and have had time to be heard."""
        unheard = ~self.estimates.seen & (self.estimates.floor > 0) & self.interlock.conditions.connected
        return np.asarray(unheard & self.overdue(now) if unheard.any() else unheard)

    def gone_dark(self, now: float) -> Bools:
        """Nodes that were up at their last reading, have missed a report, and have had time to drain."""
        estimates, overdue = self.estimates, self.overdue(now)
        floor, drain_w = estimates.floor, estimates.consumption.drain_w
        is_late = overdue | (estimates.silence_s(now) > _LATE_AFTER_GAPS * estimates.gap_s)
        gone_dark = estimates.seen & is_late & is_down(estimates.uncharged_j(now), floor, drain_w)
        if gone_dark.any():
            gone_dark &= self.interlock.conditions.connected & ~estimates.down(self.knowledge.noise_j)
            # The model may expect a harvest, but a node that is overdue would have spoken if it had got that.
            gone_dark &= (overdue & (floor > 0)) | is_down(estimates.energy(now), floor, drain_w)
        return gone_dark

    def kept_off(self, now: float) -> Bools:
        """The chargers that are barred, or whose board has failed."""
        return self.relays.failed | self.relays.steps.failed | self.interlock.barred(now)

    def availability(self, boundary: float) -> Availability:
        interlock, period_s, barred = self.interlock, self.testbed.control.period_s, self.kept_off(boundary)
        gaps, until = interlock.closures.gaps(boundary, period_s, _GAPS_AHEAD), interlock.hold_until
        if (held := interlock.held(boundary, on=False)).any():
            gaps += [Gap(0, (end - boundary) / period_s, held & (until == end)) for end in set(until[held])]
        resting = interlock.resting_at(boundary)
        if (forced := interlock.held(boundary, on=True) & ~(barred | resting)).any():
            forced = interlock.available().trim(forced, np.ones(len(forced)))
        duty = self.relays.duty
        dwell_left = np.maximum(duty.since + duty.min_dwell_s - boundary, 0) * ~duty.on / period_s
        return Availability(
            forced=forced, barred=barred, resting=resting, dwell_left=dwell_left, gaps=tuple(gaps)
        )

    def missing(self, at: float) -> Floats:
        """The joules that each asking sensor lacks. A learned model's forecast is taken on the low side."""
        if not (asking := self.asking(at)).any():
            return np.zeros(len(asking))
        expected_j, surely_j = self.estimates.energies(at)
        energy = surely_j if self.knowledge.model.estimated else expected_j
        top = self.estimates.top if self.testbed.control.goal == "fill" else self.estimates.capacity
        return np.where(asking, np.maximum(top - energy, 0), 0)

    def situation(self, boundary: float) -> Situation:
        interlock, estimates, asking = self.interlock, self.estimates, self.asking(boundary)
        availability, may_wake = self.availability(boundary), interlock.may_wake(boundary, self.period)
        limits = interlock.available().without(availability.barred)
        stored, surely_stored = estimates.energies(boundary)
        reachability, unserved = self.reachability, self.unserved
        paused, starving = reachability.paused(self.period), reachability.starving()
        falling = (
            estimates.uncharged_j(boundary + _NOTICE_PERIODS * self.testbed.control.period_s)
            <= estimates.floor
        )
        return Situation(
            period=self.period,
            round_period=self.round_period,
            halted=interlock.halted is not None,
            observations=self._observations,
            stored=stored,
            surely_stored=surely_stored,
            top=estimates.top,
            ahead_j=estimates.ahead_j,
            reading=estimates.reading.copy(),
            silence_s=estimates.silence_s(boundary),
            drain_w=estimates.consumption.drain_w,
            surge_j=estimates.consumption.surge_j,
            paused=paused,
            missing=self.missing(boundary),
            asking=asking,
            silent=~estimates.fresh(boundary),
            dark=interlock.dark(boundary),
            noise_j=estimates.noise.sd_j,
            retrying=reachability.unreachable & ~paused,
            in_trouble=unserved | starving | falling,
            given_up=unserved & ~reachability.unreachable,
            starving=asking & starving,
            probes=self.reachability.probes.copy(),
            probed_last=self.probed,
            blind_periods=interlock.bursts.blind if may_wake else None,
            outage_periods=self.outage.declared_for if self.outage.needs_testing else None,
            on=self.planned,
            steps=np.where(self.planned, interlock.planned_steps, self.relays.steps.commanded),
            steps_locked=interlock.steps_locked(),
            limits=limits.beside(availability.forced) if availability.forced.any() else limits,
            availability=availability,
        )

    def would_admit(self, at: float, proposal: Proposal | None) -> Verdict:
        return self.interlock.admit(at, proposal, self.period, bool(self.asking(at).any()))

    def round_over(self, now: float) -> bool:
        """Whether every sensor has been full, or is past waiting for."""
        estimates, bursts = self.estimates, self.interlock.bursts
        silence = now - np.where(estimates.seen, estimates.read_at, self.started_at)
        woken = not bursts.length or bursts.fruitless >= _WAKING_BURSTS
        lost = (silence > _LOST_AFTER * estimates.stale_after_s) & woken & estimates.fresh(now).any()
        unreachable = self.reachability.unreachable & ~self.kept_off(now).any()
        return (
            bool((estimates.filled | lost | unreachable).all())
            or self.outage.declared_for > STEADY_TEST_PERIODS
        )

    def _hear(self, heard: ReadingsHeard) -> None:
        estimates = self.estimates
        sensors, values, times = (np.array(column) for column in zip(*heard.readings, strict=True))
        new, energy, at = np.zeros_like(estimates.seen), estimates.reading.copy(), estimates.read_at.copy()
        new[sensors], energy[sensors], at[sensors] = True, values, times
        new &= ~estimates.seen | (at >= estimates.read_at)
        overdue = self.overdue(float(times.max()))
        self._watch_for_outage(new, energy, at)
        # A node may have been dark and using nothing, so a span that had to be charged blind teaches nothing.
        woken = new & overdue & (self.interlock.bursts.blind > 0)
        self.observer.start[woken] = np.nan
        # A first reading may follow any gain, and one that is already full shows none.
        least_gain = _GAIN_SD * estimates.noise.sd_j
        gained = ~(energy <= estimates.reading + least_gain) & ~estimates.satisfied
        estimates.update(new, energy, at, self.knowledge, shows_use=~woken & (not self.outage.suspected))
        self.reachability.note_readings(
            self.period, estimates.reading, estimates.well, self.knowledge.noise_j
        )
        self.interlock.bursts.note_heard(new, overdue=overdue, gained=gained)

    def _has_room(self, energy: Floats) -> Bools:
        return np.asarray(energy < self.testbed.control.full_level * self.estimates.ceiling)

    def _watch_for_outage(self, new: Bools, energy: Floats, at: Floats) -> None:
        estimates = self.estimates
        self.outage.note_spans(
            new & estimates.seen,
            expected_j=self.timeline.expected(estimates.read_at, at)[0],
            change_j=energy - estimates.reading,
            used_j=np.minimum(estimates.consumption.drain_w * (at - estimates.read_at), estimates.reading),
            noise_j=self.knowledge.noise_j,
            has_room=self._has_room(energy),
        )

    def _note_report(self, report: BoardReport) -> None:
        relays = self.relays
        own = relays.chargers_on(report.board)
        if self._is_unsure() or relays.moved_unbidden(report):
            self.timeline.note_unknown(until=report.at)
        if report.dropped:  # Like any other off, this starts a dwell, and the next on is judged afresh.
            self.interlock.withdraw(report.at, own[list(report.dropped)])
        relays.note(report)
        self._note_confirmed(report.at)

    def _is_unsure(self) -> bool:
        """Whether a relay's state, or the phase step of a charger that is on, is unknown."""
        relays = self.relays
        if relays.steps.exist and (relays.steps.failed & (relays.confirmed == ON)).any():
            return True
        return bool((relays.confirmed == UNKNOWN).any())

    def _note_lapse(self, lapse: Lapse) -> None:
        self.timeline.note_unknown(until=lapse.at + _AFTER_A_LAPSE_S)
        if self.relays.commanded.any():
            self.relays.confirmed[self.relays.commanded] = UNKNOWN
            self._note_confirmed(lapse.since)
            self.interlock.withdraw_plan(Reason.LAPSED)
            self.interlock.command(lapse.at, np.zeros_like(self.planned))  # This starts their min_dwell_s.

    def _note_confirmed(self, at: float) -> None:
        if not self.dry_run:
            self.totals.note(at, self.relays.confirmed)
            drive = self.relays.steps.drive(self.relays.confirmed == ON, self.relays.steps.confirmed)
            self.timeline.switch(at, drive, self.knowledge.model, self.testbed.control.charging_s)

    def _observe(self, boundary: float) -> None:
        estimates, self._observations, interlock = self.estimates, [], self.interlock
        self.planned_without = self.kept_off(boundary)
        if self._is_unsure() or self.outage.declared_for:
            self.timeline.note_unknown(until=boundary)
        if self.knowledge.model.estimated and not self.dry_run:
            self._observations = [self.observer.close_spans(estimates, self.knowledge.noise_j)]
        fresh = estimates.fresh(boundary)
        self._observations = self.outage.close_period(
            self._observations,
            witnesses=estimates.seen
            & (self._has_room(estimates.reading) | (estimates.consumption.drain_w > 0)),
            fresh=fresh,
            is_trying=bool((self.planned | interlock.resting_at(boundary)).any()),
        )

    def _begin_period(self, at: float, proposal: Proposal | None) -> None:
        asking = self.asking(at)
        self.interlock.begin_period(at, proposal, self.period, bool(asking.any()))
        self.proposal, self.probed = proposal, proposal is not None and proposal.probe_for is not None
        if proposal:
            self._take_up(proposal.knowledge or self.knowledge)
            self._note_effort(at, proposal, asking)
            if proposal.ahead_j is not None:
                self.estimates.ahead_j = proposal.ahead_j
            if proposal.starved_by is not None:
                self.starved_by = proposal.starved_by
        if self.blind:
            silent, silence_s = self.interlock.dark(at), self.estimates.silence_s(at)
            self.interlock.bursts.note_blind_period(self.period, silent, silence_s)
            if self.outage.suspected:
                self.interlock.bursts.note_no_effect()
        else:
            self.interlock.bursts.earn(1)
        self.period += 1
        self.planned_periods += self.is_planners_own
        self.round_period = self.round_period + 1 if asking.any() else 0

    def _take_up(self, knowledge: Knowledge) -> None:
        if knowledge.model is not self.knowledge.model:
            self.timeline.revise(knowledge.model, self.testbed.control.charging_s)
        self.knowledge = knowledge

    def _note_effort(self, at: float, proposal: Proposal, asking: Bools) -> None:
        """Count the period as a try for the sensors that it serves."""
        knowledge, reachability, estimates = self.knowledge, self.reachability, self.estimates
        uses_j = estimates.consumption.drain_w * self.testbed.control.period_s
        reachability.lives = (estimates.reading - estimates.floor) / np.maximum(uses_j, 1e-30)
        for sensor, reason in () if self.outage.suspected else proposal.hopeless.items():
            reachability.give_up(self.period, sensor, reason)
        if proposal.given_up is not None:
            self.given_up = proposal.given_up
        if not self.planned.any() or self.scripted or self.blind or self.outage.suspected:
            return
        if (self.interlock.held(at, on=True) | self.planned_without | self.kept_off(at)).any():
            return  # A sensor's best set may not have been allowed.
        trying = asking & ~self.estimates.well
        trying[list(self.given_up)] = False
        if not trying.any():
            return
        drive = self.relays.steps.drive(self.planned, self.interlock.planned_steps)
        gain = knowledge.model.forecast(drive[None])[0][0]
        if self.testbed.control.goal == "sustain" and not knowledge.model.estimated:
            # A sensor that the model could feed, and that this set is not meant for, is waiting its turn.
            trying &= ~((gain == 0) & (uses_j > 0) & (uses_j < knowledge.model.ceiling()))
        if proposal.probe_for is not None:
            reachability.probes[proposal.probe_for] += 1
        if not self.dry_run:
            gain = np.maximum(gain - uses_j, 0)
            reachability.note_period(self.period, trying, gain, knowledge.noise_j, knowledge.model.estimated)
