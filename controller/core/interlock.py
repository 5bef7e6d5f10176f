"""Every rule on whether a charger may be on. Whatever is asked for, only what passes here is commanded.

`admit` judges a proposal for a whole period, and `judge` the present moment. Each gives the first rule that
refuses a charger as its reason. The boards add nothing but offs: they go off when nobody keeps them alive.
"""

import copy
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.closures import Closures
from chargectl.controller.core.estimates import Estimates
from chargectl.controller.core.events import Conditions, Hold
from chargectl.controller.core.messages import Grounds, Proposal
from chargectl.controller.core.overcharge import Overcharge
from chargectl.controller.core.relay_states import RelayStates
from chargectl.controller.core.wake_bursts import WakeBursts
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.limits import SetLimits

# A charger that has used up max_on_s rests this long, so it misses a boundary that is near, and never two.
_REST_PERIODS = 0.5
# An on waits for another board's offs for the shorter of these times. After that, relays that are still not
# confirmed off only count against the limits.
_LONGEST_WAIT_S, _LONGEST_WAIT_PERIODS = 1.0, 0.25


class Reason(IntEnum):
    """Why a charger is on or off. The order matters, since the interlock tests for ranges of these."""

    PLANNED = 0  # on
    HELD_ON = auto()  # on
    STOPPED = auto()
    STANDBY = auto()
    STARTING = auto()  # the restraints of the last run are still being read
    HELD_OFF = auto()
    CLOSED = auto()  # by off hours or an input
    OVERCHARGE = auto()  # it adds to a store that is above its max_v
    BOARD_FAILED = auto()
    STEP_FAILED = auto()  # whatever switches its phase step cannot confirm one
    QUIET = auto()
    MAX_ON_S = auto()
    MIN_DWELL_S = auto()
    NOT_ASKED = auto()
    NO_GROUNDS = auto()
    OVERDUE = auto()  # a period has passed with no new plan
    LAPSED = auto()
    SET_LIMIT = auto()  # max_on or an exposure point; `Interlock.obstacle` names it
    OFFS_FIRST = auto()
    STEP_FIRST = auto()  # its phase step has to change, or is not yet confirmed


# These are ints, because numpy handles an int several times faster than an enum.
_LAST_ON = int(Reason.HELD_ON)
_FIRST_PASSING, _LAST_PASSING = int(Reason.STOPPED), int(Reason.STEP_FAILED)


@dataclass(frozen=True)
class Verdict:
    reasons: Ints  # a Reason for each charger

    @property
    def on(self) -> Bools:
        return self.reasons <= _LAST_ON

    def refuse(self, chargers: Bools | bool, reason: Reason) -> None:
        """Those that are refused already keep their first reason."""
        if chargers is not False:
            self.reasons[self.on & chargers] = int(reason)


class Interlock:
    def __init__(self, testbed: Testbed, estimates: Estimates, now: float, latency_s: float) -> None:
        """`latency_s` is the time that an off takes, so it is sent that long before a limit is reached."""
        count = len(testbed.chargers)
        self._control, self._estimates, self.latency_s = testbed.control, estimates, latency_s
        self.limits = build.set_limits(testbed)
        self.relays = RelayStates(testbed)
        self.bursts, self.overcharge = WakeBursts(testbed), Overcharge(testbed, estimates)
        self.closures = Closures(testbed)
        self.conditions = Conditions(stopped=False, connected=False, leader=True)
        self.starting = False
        self.hold_on: Bools = np.zeros(count, bool)
        self.hold_until: Floats = np.full(count, -np.inf)
        self.rest_until: Floats = np.full(count, -np.inf)
        self.plan = Verdict(np.full(count, Reason.NOT_ASKED))  # the verdict on this period's proposal
        self.planned_steps: Ints = np.zeros(count, int)
        self.grounds = Grounds.SENSORS_ASK  # of that plan
        self.granted = Verdict(self.plan.reasons.copy())  # what nothing has yet cut from a script's plan
        self.script_ended = False  # by a stop or a loss of the lease, for the rest of the run
        self.charge_until = now  # the end of this period, less its quiet_s

    # The rules. These change nothing.

    def admit(self, at: float, proposal: Proposal | None, period: int, sensors_ask: bool) -> Verdict:
        """The part of a proposal that there are grounds for, and that can stay on for all of its period."""
        verdict = self._first_rules(at)
        verdict.refuse(self._must_rest(at, self._control.charging_s), Reason.MAX_ON_S)
        verdict.refuse(self.relays.duty.dwelling(at), Reason.MIN_DWELL_S)
        verdict.refuse(proposal is None or ~proposal.on, Reason.NOT_ASKED)
        if self.relays.steps.exist:
            new_step = self._steps_of(proposal) != self.relays.steps.commanded
            verdict.refuse(self.steps_locked() & new_step, Reason.MIN_DWELL_S)
        waking = self._wakes(proposal, at, period)
        scripted = proposal is not None and proposal.grounds is Grounds.SCRIPT
        verdict.refuse(self.script_ended if scripted else not (sensors_ask or waking), Reason.NO_GROUNDS)
        self._keep_set_limits(verdict, first=np.zeros_like(self.hold_on))
        return verdict

    def judge(self, now: float) -> Verdict:
        """What may be on at this moment: the period's plan and the holds, within every limit."""
        control, relays, held = self._control, self.relays, self.held(now, on=True)
        verdict = self._first_rules(now)
        verdict.refuse(bool(control.quiet_s and now >= self.charge_until), Reason.QUIET)
        # A charger comes on only if there is time for that, and for the off that must follow.
        too_late = np.where(relays.commanded, self._spent(now), self._must_rest(now, 2 * self.latency_s))
        verdict.refuse(too_late, Reason.MAX_ON_S)
        verdict.refuse(relays.duty.dwelling(now), Reason.MIN_DWELL_S)

        unheld = verdict.on & ~held
        verdict.reasons[unheld] = self.plan.reasons[unheld]
        verdict.refuse(not self._grounds_last(now) and ~held, Reason.NO_GROUNDS)
        verdict.refuse(bool(now >= self.charge_until + control.period_s) and ~held, Reason.OVERDUE)

        self._keep_set_limits(verdict, first=held if held.any() else relays.commanded)
        self._put_steps_first(verdict, now)
        self._put_offs_first(verdict, now)
        verdict.reasons[verdict.on & held] = Reason.HELD_ON
        return verdict

    def judge_alone(self, charger: int, now: float) -> Reason:
        """Whether one charger may come on briefly by itself, as in the self-test, which needs no grounds."""
        verdict = self._first_rules(now)
        verdict.refuse(np.arange(len(self.hold_on)) != charger, Reason.NOT_ASKED)
        self._keep_set_limits(verdict, first=verdict.on)
        verdict.refuse(self.rest_until > now, Reason.MAX_ON_S)
        verdict.refuse(self.relays.duty.dwelling(now), Reason.MIN_DWELL_S)
        return Reason(verdict.reasons[charger])

    @property
    def halted(self) -> Reason | None:
        """Why nothing at all may be on, if that is so."""
        if self.conditions.stopped:
            return Reason.STOPPED
        if not self.conditions.leader:
            return Reason.STANDBY
        return Reason.STARTING if self.starting else None

    def held(self, now: float, *, on: bool) -> Bools:
        return np.asarray((self.hold_until > now) & (self.hold_on == on))

    def inhibited(self, now: float) -> Bools:
        """Off hours count from when their offs must be sent."""
        return self.held(now, on=False) | self.closures.chargers(now, self.latency_s)

    def barred(self, now: float) -> Bools:
        """The chargers that work, but that an inhibit or an overcharged store keeps off."""
        return self.inhibited(now) | self.overcharge.chargers()

    def may_wake(self, now: float, period: int) -> bool:
        """Blind charging is rationed, and pointless while we could not hear a sensor wake."""
        if not self.conditions.connected or not self.bursts.periods_left(period):
            return False
        return bool(self.dark(now).any())

    def dark(self, now: float) -> Bools:
        """The sensors that are silent, and may be too empty to speak."""
        return self.bursts.wakeable & ~self._estimates.fresh(now)

    def available(self) -> SetLimits:
        """The limits on the chargers that work. One that does not, and may be on, counts as on."""
        failed, limits = self.relays.failed, self.limits
        if self.relays.steps.exist:
            limits = limits.without(self.relays.steps.failed)
        if not failed.any():
            return limits
        return limits.beside(failed & self.relays.maybe_on).without(failed)

    def steps_locked(self) -> Bools:
        """The chargers that must keep their phase step, since the off for a new one would start a dwell."""
        dwells = self.relays.duty.min_dwell_s > 0 and not self._control.quiet_s
        return self.relays.commanded & ~self.relays.steps.hot & dwells

    def wanted_steps(self, now: float) -> Ints:
        """The phase steps that the plan asks for, or all 0 while halted.

        A charger that is not in the plan keeps its step. One that is held on is never interrupted for a new
        step, and if it is not in the plan it comes on at step 0.
        """
        steps, held = self.relays.steps, self.held(now, on=True)
        wanted = np.where(self.plan.on, self.planned_steps, steps.commanded * ~held)
        wanted = np.where(held & self.relays.commanded, steps.commanded, wanted)
        return np.asarray(wanted * (not self.halted))

    def allowed_steps(self, now: float) -> Ints:
        """The wanted steps that may be commanded now. One that has failed starts again from 0.

        A step changes only while its charger is confirmed off, unless that has phase_hot_switch.
        """
        steps = self.relays.steps
        may_change = ~self.relays.maybe_on | (steps.hot & (not self.halted))
        return np.asarray(np.where(may_change, self.wanted_steps(now), steps.commanded) * ~steps.failed)

    def obstacle(self, charger: int) -> tuple[str, bool] | None:
        """The limit that this charger would break beside those on, and whether unknown relays count in it."""
        unknown = self.relays.failed & self.relays.maybe_on & ~self.relays.commanded
        name = self.limits.obstacle(self.relays.commanded | unknown, charger)
        return (name, bool(unknown.any())) if name else None

    def resting_at(self, boundary: float) -> Bools:
        """The chargers that `admit` will refuse for max_on_s or min_dwell_s, as far as can be foreseen."""
        duty, control = self.relays.duty, self._control
        if control.quiet_s:
            duty = copy.deepcopy(duty)
            duty.switch(boundary - control.quiet_s, np.zeros_like(duty.on))
        return duty.resting(boundary, control.charging_s - self.latency_s) | (self.rest_until > boundary)

    def rests_after_a_restart(self) -> Floats:
        """Until when each charger would rest; infinite for one whose rest could not begin before the restart.

        A new run cannot know how much of max_on_s was used, so it takes all of it as used.
        """
        duty = self.relays.duty
        if duty.max_on_s == np.inf:
            return self.rest_until
        was_on = self.relays.off_serial > self.relays.start_serial
        rested_at = np.maximum(self.rest_until, np.where(was_on, duty.since + self.rest_s, -np.inf))
        return np.where(self.relays.maybe_on, np.inf, rested_at)

    @property
    def rest_s(self) -> float:
        return _REST_PERIODS * self._control.period_s

    def next_change(self, now: float) -> float:
        """The next time at which the verdict changes by itself, but for readings that go stale."""
        duty = self.relays.duty
        cutoff = duty.since[duty.on].min(initial=np.inf) + duty.max_on_s - self.latency_s
        closes = self.closures.next_start(now + self.latency_s, duty.on) - self.latency_s
        times = [self.charge_until, cutoff, closes, *self.hold_until[self.hold_until > now]]
        return float(min((time for time in times if time > now), default=np.inf))

    def _is_at_rest(self, now: float) -> bool:
        """Nothing is on and nothing wants to be, as in most periods of a long run."""
        if self.relays.steps.exist or self.grounds is Grounds.SCRIPT:
            return False
        return not (self.relays.commanded | self.plan.on | self.held(now, on=True)).any()

    def _first_rules(self, now: float) -> Verdict:
        verdict = Verdict(np.full(len(self.hold_on), int(self.halted or Reason.PLANNED)))
        verdict.refuse(self.held(now, on=False), Reason.HELD_OFF)
        verdict.refuse(self.closures.chargers(now, self.latency_s), Reason.CLOSED)
        verdict.refuse(self.overcharge.chargers(), Reason.OVERCHARGE)
        verdict.refuse(self.relays.failed, Reason.BOARD_FAILED)
        verdict.refuse(self.relays.steps.exist and self.relays.steps.failed, Reason.STEP_FAILED)
        return verdict

    def _wakes(self, proposal: Proposal | None, at: float, period: int) -> bool:
        return proposal is not None and proposal.grounds is Grounds.WAKING and self.may_wake(at, period)

    def _steps_of(self, proposal: Proposal | None) -> Ints:
        if proposal is None or proposal.steps is None:
            return np.zeros_like(self.planned_steps)
        return proposal.steps

    def _spent(self, now: float) -> Bools:
        return self.relays.duty.spent(now, self.latency_s)

    def _must_rest(self, now: float, seconds: float) -> Bools:
        spent = self.relays.duty.spent(now, seconds - self.latency_s)
        return spent | (self.rest_until > now) | ~self.limits.usable

    def _grounds_last(self, now: float) -> bool:
        """Whether the grounds on which the plan was admitted still hold.

        This uses `short` rather than `asking`, so that a sensor which was given up as the period began still
        gets that period as its last try.
        """
        if self.grounds is Grounds.SCRIPT:
            return not self.script_ended
        if self.grounds is Grounds.WAKING:
            return self.conditions.connected
        return bool(self._estimates.short(now).any())

    def _keep_set_limits(self, verdict: Verdict, first: Bools) -> None:
        """Refuse chargers until the rest are within the limits. Those in `first` have priority."""
        if self.limits.names and verdict.on.any():
            verdict.refuse(~self.available().trim(verdict.on, first.astype(float)), Reason.SET_LIMIT)

    def _put_steps_first(self, verdict: Verdict, now: float) -> None:
        """A charger is on only at its confirmed step, unless it is on already and has phase_hot_switch."""
        if (steps := self.relays.steps).exist:
            unready = ~steps.settled | (self.wanted_steps(now) != steps.commanded)
            verdict.refuse(unready & ~(steps.hot & self.relays.commanded), Reason.STEP_FIRST)

    def _put_offs_first(self, verdict: Verdict, now: float) -> None:
        """Hold back the chargers that are to come on, until those that are going off have done so.

        A board sends its own offs before its ons, so only other boards are waited for, and only briefly. The
        limits always count every relay that may be on. A charger's own last off must be confirmed too, or a
        slow board would skip that off.
        """
        relays = self.relays
        if not (newcomers := verdict.on & ~relays.commanded).any():
            return
        staying = verdict.on & relays.commanded
        wait_s = min(_LONGEST_WAIT_S, _LONGEST_WAIT_PERIODS * self._control.period_s)
        waiting = (relays.commanded & ~staying).any() or now < relays.last_off_at + wait_s
        opening = set(relays.board_of[relays.maybe_on & ~staying & ~relays.failed]) if waiting else set()
        load = relays.maybe_on.copy()
        for charger in np.flatnonzero(newcomers):
            if opening - {relays.board_of[charger]} or not self.limits.addable(load)[charger]:
                verdict.reasons[charger] = Reason.OFFS_FIRST
            else:
                load[charger] = True

    # What changes its state.

    def set_conditions(self, conditions: Conditions) -> None:
        """A halt ends the plan and every hold on, and a resume does not bring them back."""
        self.conditions = conditions
        self.script_ended |= conditions.stopped or (self.grounds is Grounds.SCRIPT and not conditions.leader)
        if self.halted:
            self.withdraw_plan(Reason.NOT_ASKED)
            self.hold_until[self.hold_on] = -np.inf

    def hold(self, hold: Hold) -> None:
        is_barred = (
            self.halted in (Reason.STOPPED, Reason.STANDBY) or self.held(hold.at, on=False)[hold.charger]
        )
        if not (hold.on and is_barred):
            self.hold_on[hold.charger], self.hold_until[hold.charger] = hold.on, hold.until

    def begin_period(self, at: float, proposal: Proposal | None, period: int, sensors_ask: bool) -> None:
        self.plan = self.admit(at, proposal, period, sensors_ask)
        self.planned_steps = self._steps_of(proposal)
        self.granted = Verdict(self.plan.reasons.copy())
        # These reasons can end within the period, and `judge` gives them for as long as they hold. The plan
        # does not keep them, so the charger stays off without a reason that is out of date.
        passing = (self.plan.reasons >= _FIRST_PASSING) & (self.plan.reasons <= _LAST_PASSING)
        self.plan.reasons[passing] = int(Reason.NOT_ASKED)
        is_blind = self.plan.on.any() and self._wakes(proposal, at, period)
        self.grounds = Grounds.WAKING if is_blind else Grounds.SENSORS_ASK
        if proposal and proposal.grounds is Grounds.SCRIPT:
            self.grounds = Grounds.SCRIPT
        self.charge_until = at + self._control.charging_s

    def rest(self, chargers: Bools | Ints | int | slice, until: float) -> None:
        self.rest_until[chargers] = np.maximum(self.rest_until[chargers], until)

    def withdraw_plan(self, reason: Reason) -> None:
        self.plan.refuse(True, reason)

    def withdraw(self, now: float, chargers: Ints) -> None:
        """Command these chargers off, and leave the others as they are."""
        on = self.relays.commanded.copy()
        on[chargers] = False
        self.command(now, on, pausing=self.relays.duty.on & ~self.relays.commanded)

    def enforce(self, now: float) -> bool:
        """Command what `judge` allows. Returns whether the command or the plan changed."""
        if self._is_at_rest(now):
            return False
        withdrawn = self.grounds is Grounds.SENSORS_ASK and self.plan.on.any() and not self._grounds_last(now)
        if withdrawn:
            self.withdraw_plan(Reason.NO_GROUNDS)  # They stay off until the boundary, even if a sensor asks.
        verdict = self.judge(now)
        if self.grounds is Grounds.SCRIPT and now < self.charge_until - self.latency_s:
            cut = self.granted.on & ~verdict.on & (verdict.reasons < Reason.OFFS_FIRST)
            self.granted.reasons[cut] = verdict.reasons[cut]
        if not self.relays.steps.exist:
            return self.command(now, verdict.on) or bool(withdrawn)
        # The brief off while a phase step changes is no rest, so max_on_s counts on through it.
        duty = self.relays.duty
        pausing = duty.on & (verdict.reasons >= Reason.OFFS_FIRST) & (not duty.min_dwell_s)
        return self.command(now, verdict.on, self.allowed_steps(now), pausing) or bool(withdrawn)

    def command(
        self, now: float, on: Bools, steps: Ints | None = None, pausing: Bools | bool = False
    ) -> bool:
        relays, in_use = self.relays, on | pausing
        changed = (on != relays.commanded) | (in_use != relays.duty.on)
        if not changed.any() and (steps is None or (steps == relays.steps.commanded).all()):
            return False
        self.rest(relays.duty.on & self._spent(now), until=now + self.rest_s)
        relays.switch(now, on, relays.steps.commanded if steps is None else steps, in_use)
        return True
