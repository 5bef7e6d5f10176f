"""The interlock's verdict in words: why each charger is on or off, and what the testbed is doing."""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Reason
from chargectl.controller.report.charger_effects import ChargerEffects
from chargectl.controller.report.closures import closure_in_words
from chargectl.controller.report.evidence import NO_EFFECT, why_dead
from chargectl.controller.report.hindrances import HALTS, hindrances, in_one_clause
from chargectl.controller.report.sensor_conditions import (
    at_capacity,
    being_woken,
    burst_ends_in_s,
    next_burst_in_s,
    time_until_down,
)
from chargectl.controller.report.status import Mode
from chargectl.controller.report.words import counted, duration, some

_HALTED_MODES: dict[Reason, Mode] = {Reason.STOPPED: "stopped", Reason.STANDBY: "standby"}
_PLAIN = {
    Reason.QUIET: "everything is off for quiet_s, so that sensors can be heard",
    Reason.OVERDUE: "its plan is over a period old, and no new one has come",
    Reason.LAPSED: "the controller was held up, so everything is off until the next period",
    Reason.OFFS_FIRST: "it waits for other chargers to be confirmed off",
    Reason.STEP_FIRST: "it waits for its phase step to be set and confirmed",
} | HALTS
_TRIALS = ("probe", "calibrate")


class _Activity(NamedTuple):
    mode: Mode
    reason: str
    names_the_outage: bool = False


class ChargerReasons:
    def __init__(self, core: Core, now: float) -> None:
        self._core, self._now, self._on = core, now, core.relays.commanded
        self._asking = core.asking(now)

    @cached_property
    def mode(self) -> tuple[Mode, str]:
        """A word, and the reason for it."""
        core, (mode, reason, names_the_outage) = self._core, self._activity
        is_deaf = not core.interlock.conditions.connected
        if core.interlock.halted or core.scripted or is_deaf or not (causes := self._hindrances):
            return mode, reason
        if (cause := in_one_clause(core, causes)) == NO_EFFECT and names_the_outage:
            return mode, reason
        # With nothing on for sensors that report, the planner's own view would only distract from the cause.
        is_all = mode == "idle" and core.estimates.fresh(self._now).any()
        return mode, cause + ("" if is_all or cause.startswith(reason) else f"; {reason}")

    @cached_property
    def _activity(self) -> _Activity:
        core, asking = self._core, self._asking
        if halted := core.interlock.halted:
            return _Activity(_HALTED_MODES.get(halted, "idle"), HALTS[halted])
        if not self._on.any() and core.interlock.closures.chargers(self._now).all():
            return _Activity("idle", self._closed(0, "every charger"))
        if (self._on & core.planned).any():
            if core.scripted:
                return _Activity("charging", self._script())
            if core.blind:
                return _Activity("waking", self._waking())
            if core.outage.declared_for:
                return _Activity("charging", f"{NO_EFFECT}. They are being tried", names_the_outage=True)
            if core.testbed.control.goal == "sustain":
                return _Activity("charging", f"keeping sensors alive; {self._neediest()}")
            return _Activity(
                "charging", f"{int(asking.sum())} of {counted(len(asking), 'sensor')} ask for energy"
            )
        if self._on.any():
            return _Activity("held", "only chargers that an operator holds are on")
        if core.planned.any() and core.relays.steps.exist and Reason.STEP_FIRST in self._verdict:
            return _Activity("charging", "the phase steps are being set")
        if core.planned.any() and self._now >= core.interlock.charge_until:
            return _Activity("quiet", _PLAIN[Reason.QUIET])
        if core.scripted:
            return _Activity("idle", self._script())
        if (
            core.outage.declared_for
            and core.estimates.fresh(self._now).any()
            and not core.relays.failed.all()
        ):
            return _Activity(
                "idle", f"{NO_EFFECT}. They are tried now and then{self._next_burst()}", names_the_outage=True
            )
        return _Activity("idle", self._why_idle() + self._next_burst())

    def charger(self, number: int) -> str:
        core, reason = self._core, Reason(self._verdict[number])
        # The command dates from the loop's last pass, so it can differ from the verdict, which is of now.
        if self._on[number]:
            held = core.interlock.held(self._now, on=True)[number]
            return f"an operator holds it on for {self._held_for(number)} more" if held else self._use(number)
        limits = core.testbed.limits
        needed = self._asking.any() or core.interlock.held(self._now, on=True)[number]
        if core.scripted and core.proposal:
            needed = core.proposal.on[number] or core.interlock.held(self._now, on=True)[number]
        match reason:
            case Reason.HELD_OFF:
                return f"an operator holds it off for {self._held_for(number)} more"
            case Reason.CLOSED:
                return self._closed(number, "it")
            case Reason.OVERCHARGE:
                over = some(list(compress(core.testbed.sensor_ids, core.interlock.overcharge.sensors())))
                return f"it would add to a store that is above its max_v: {over}"
            case Reason.BOARD_FAILED:
                board = core.testbed.chargers[number].board
                return f'its board "{board}" is degraded, or has not yet answered'
            case Reason.STEP_FAILED:
                board = core.testbed.chargers[number].step_board
                return f'its phase step is not confirmed by the board "{board}"'
            case Reason.MAX_ON_S if needed:
                return f"kept off by max_on_s = {limits.max_on_s:g}"
            case Reason.MIN_DWELL_S if needed:
                return f"kept off by min_dwell_s = {limits.min_dwell_s:g}"
            case Reason.QUIET if not core.planned.any() and not needed:
                return self._activity.reason
            case Reason.SET_LIMIT | Reason.NOT_ASKED if needed and (
                obstacle := core.interlock.obstacle(number)
            ):
                return f"kept off by {obstacle[0]}" + ", which counts relays of unknown state" * obstacle[1]
            case Reason.SET_LIMIT:
                return "the limits had no room for it when the period began"
            case Reason.PLANNED | Reason.HELD_ON:
                return "it is about to be switched on"
        return _PLAIN.get(reason) or self._why_not_asked(number)

    @cached_property
    def _hindrances(self) -> dict[int, str]:
        return hindrances(self._core, self._now)

    @cached_property
    def _verdict(self) -> list[int]:
        return list(self._core.interlock.judge(self._now).reasons.tolist())

    @cached_property
    def _effects(self) -> ChargerEffects:
        return ChargerEffects(self._core, self._now)

    @cached_property
    def _dead(self) -> dict[int, str]:
        return why_dead(self._core.testbed, self._core.knowledge)

    def _closed(self, charger: int, whom: str) -> str:
        interlock = self._core.interlock
        closure = interlock.closures.longest(self._now, charger, interlock.latency_s)
        return closure_in_words(self._core.testbed, closure, self._now, whom)

    def _held_for(self, number: int) -> str:
        return duration(max(self._core.interlock.hold_until[number] - self._now, 0))

    def _script(self) -> str:
        row = self._core.proposal and self._core.proposal.script_row
        if self._core.interlock.script_ended:
            return "a stop has ended the script"
        return f"row {row} of the script" if row else "the script waits for the boards to be ready"

    def _neediest(self) -> str:
        core, estimates = self._core, self._core.estimates
        seconds = np.nan_to_num(time_until_down(core, self._now), nan=np.inf)
        seconds[list(core.given_up)] = np.inf
        if seconds.min() == np.inf:
            if not (fresh := estimates.fresh(self._now)).any():
                return "no sensor has a fresh reading"
            levels = np.where(fresh, estimates.reading / estimates.capacity, np.inf)
            name = core.testbed.sensors[int(levels.argmin())].id
            return f"the lowest is {name}, at {levels.min():.0%}"
        name = core.testbed.sensors[int(seconds.argmin())].id
        return (
            f"{name} would be down first, in {duration(seconds.min())}"
            if seconds.min()
            else f"{name} is down"
        )

    def _waking(self) -> str:
        if not (silent := being_woken(self._core, self._now)):
            return "every sensor has woken, and the period of blind charging runs to its end"
        longest = duration(burst_ends_in_s(self._core, self._now))
        whom = f"{counted(len(silent), 'silent sensor')} ({some(silent, 4)})"
        return f"charging blind for {whom}, for up to {longest} more"

    def _next_burst(self) -> str:
        core = self._core
        if not core.interlock.conditions.connected or not being_woken(core, self._now):
            return ""
        return f"; the silent are next charged blind in {duration(next_burst_in_s(core, self._now))}"

    def _why_idle(self) -> str:
        core, fresh = self._core, self._core.estimates.fresh(self._now)
        if not fresh.any():
            cause = (
                "no sensor has a fresh reading" if core.estimates.seen.any() else "no sensor has reported yet"
            )
            return (
                cause if core.interlock.conditions.connected else f"{cause}, and the broker is not connected"
            )
        if core.relays.failed.all():
            return "no board can be used"
        if not core.estimates.short(self._now).any():
            state = "is full" if at_capacity(core, self._now)[fresh].all() else "has enough for now"
            return f"every sensor {state}" if fresh.all() else f"every sensor that reports {state}"
        if not self._asking.any():
            if self._hindrances:
                return "the chargers that may be used cannot serve the sensors that are short"
            return "the sensors that are short cannot be reached, and wait for their next try"
        if core.planned_without.any() and not core.kept_off(self._now).any():
            return "this period was planned while chargers were kept off, and the next can use them"
        if Reason.LAPSED in self._verdict:
            return _PLAIN[Reason.LAPSED]
        if core.proposal and core.testbed.control.goal == "sustain" and not core.proposal.on.any():
            weighed = core.proposal.given_up is not None  # only a planner that weighs radiation reports that
            choice = "no set is worth its radiation now" if weighed else "the planner chose no charger"
            return f"{choice}; {self._neediest()}"
        if core.proposal and core.proposal.periods_left != 0:
            return "the chargers that would help are resting, held, or beyond a limit"
        return "sensors ask for energy, and the next period is being planned"

    def _use(self, number: int) -> str:
        core, proposal = self._core, self._core.proposal
        if core.blind or core.scripted:
            return self._activity.reason
        if proposal and proposal.probe_for is not None:
            sensor = core.testbed.sensors[proposal.probe_for].id
            return f"it is being tried for {sensor}, which has gained nothing lately"
        if proposal and proposal.by in _TRIALS:
            return "it is being measured"
        by = proposal.by if proposal else core.testbed.control.planner
        return (
            self._effects.of_being_on(number)
            or f"the planner {by} chose it, though by the latest readings no sensor needs it"
        )

    def _why_not_asked(self, number: int) -> str:
        proposal = self._core.proposal
        if self._core.scripted and proposal and proposal.script_row:
            late = "it could not be used when the period began"
            return late if proposal.on[number] else f"it is not in row {proposal.script_row} of the script"
        if number in self._dead:
            return self._dead[number]
        if not self._on.any() or self._activity.mode == "held":
            return self._activity.reason
        if self._core.blind or (proposal and proposal.by in _TRIALS):
            return "it is not part of the set that is being tried"
        return self._effects.of_adding(number)
